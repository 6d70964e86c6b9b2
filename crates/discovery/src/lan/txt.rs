//! A node as an instance of a DNS-SD service: writing its own record, and reading those of others.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use mdns_sd::{ResolvedService, ServiceInfo};

use crate::{
    identity::{ClusterSecret, PeerId, PeerName, internal::hex},
    transport::{PeerAddr, iroh::Endpoint},
};

/// The service type under which all nodes register.
pub(super) const SERVICE: &str = "_dunlin._udp.local.";
/// The value of `proto_ver`. Records with any other are ignored.
const PROTOCOL: &str = "1";
/// How many characters of an id go into the instance's name, and of a hash into the cluster's tag.
const SHORT_LEN: usize = 16;

/// This node's instance of the service.
pub(super) struct Instance {
    id: PeerId,
    /// Tells one cluster from another, and reveals nothing of its secret.
    cluster_tag: String,
    sockets: Vec<SocketAddr>,
}

impl Instance {
    pub(super) fn of_endpoint(endpoint: &Endpoint, secret: &ClusterSecret) -> Self {
        Self::new(PeerId::from_bytes(*endpoint.id().as_bytes()), endpoint.bound_sockets(), secret)
    }

    fn new(id: PeerId, sockets: Vec<SocketAddr>, secret: &ClusterSecret) -> Self {
        let mut cluster_tag = hex::encode(&secret.derive("dunlin 1 mdns tag").mac(&[]));
        cluster_tag.truncate(SHORT_LEN);
        Self { id, cluster_tag, sockets }
    }

    /// The record to register, with `labels` as further fields of its TXT record.
    pub(super) fn service(
        &self,
        labels: &BTreeMap<String, String>,
    ) -> mdns_sd::Result<ServiceInfo> {
        // DNS-SD gives an instance one port, so the port of the IPv6 socket goes into the TXT
        // record.
        let port4 = self.sockets.iter().find(|socket| socket.is_ipv4()).map(SocketAddr::port);
        let port6 = self.sockets.iter().find(|socket| socket.is_ipv6()).map(SocketAddr::port);
        let port = port4.or(port6).unwrap_or_default();

        // The fixed fields are set last, so that no label can replace one.
        let mut txt = labels.clone();
        txt.insert("peer_id".into(), self.id.to_string());
        txt.insert("proto_ver".into(), PROTOCOL.into());
        txt.insert("cluster".into(), self.cluster_tag.clone());
        if let Some(hostname) = PeerName::of_host() {
            txt.insert("hostname".into(), hostname.to_string());
        }
        if let Some(port6) = port6 {
            txt.insert("port6".into(), port6.to_string());
        }
        let txt: Vec<(String, String)> = txt.into_iter().collect();

        let name = format!("dunlin-{:.SHORT_LEN$}", self.id.to_string());
        let host = format!("{name}.local.");
        let mut service = ServiceInfo::new(SERVICE, &name, &host, (), port, &txt[..])?;
        // The name is made of a key, so there is no need to probe whether another host has it.
        service.set_requires_probe(false);
        // The daemon fills in the addresses, and follows them as interfaces come and go.
        Ok(service.enable_addr_auto())
    }

    /// Whether a record is of another cluster or version.
    pub(super) fn is_stranger(&self, service: &ResolvedService) -> bool {
        service.get_property_val_str("cluster") != Some(&self.cluster_tag)
            || service.get_property_val_str("proto_ver") != Some(PROTOCOL)
    }

    /// The address in a record, if that is of another node of this cluster and version.
    pub(super) fn read_peer(&self, service: &ResolvedService) -> Option<PeerAddr> {
        let id: PeerId = service.get_property_val_str("peer_id")?.parse().ok()?;
        if id == self.id || self.is_stranger(service) {
            return None;
        }

        let port6 = service.get_property_val_str("port6").and_then(|port| port.parse().ok());
        let mut sockets = Vec::new();
        for ip in service.addresses.iter().map(|ip| ip.to_ip_addr()) {
            let port = match ip {
                IpAddr::V4(_) => Some(service.port),
                IpAddr::V6(ip) if ip.is_unicast_link_local() => None,
                IpAddr::V6(_) => port6,
            };
            if let Some(port) = port {
                sockets.push(SocketAddr::new(ip, port));
            }
        }
        if sockets.is_empty() {
            return None;
        }

        // The addresses come as a set. Sorted, the same record always gives the same `PeerAddr`.
        sockets.sort();
        Some(PeerAddr::new(id, sockets))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instance(node: u8, cluster: u8) -> Instance {
        let sockets = ["0.0.0.0:4", "[::]:6"].map(|text| text.parse().unwrap()).to_vec();
        let secret = ClusterSecret::from_bytes([cluster; 32]);
        Instance::new(PeerId::from_bytes([node; 32]), sockets, &secret)
    }

    /// The instance's record as a browser gets it, with one field of the TXT record set.
    fn resolved(instance: &Instance, (key, value): (&str, &str)) -> ResolvedService {
        let service = instance.service(&BTreeMap::new()).unwrap();
        let mut txt = service.get_properties().clone().into_property_map_str();
        txt.insert(key.into(), value.into());
        let ips = "10.0.0.1,fd00::1,fe80::1";
        ServiceInfo::new(SERVICE, "n", "n.local.", ips, 4, txt).unwrap().as_resolved_service()
    }

    /// The expected value is from Python's `blake3`.
    #[test]
    fn a_cluster_has_the_same_tag_in_every_release() {
        assert_eq!(instance(1, 1).cluster_tag, "95c63bb97905146d");
    }

    #[test]
    fn only_another_node_of_this_cluster_and_version_is_read() {
        let me = instance(1, 1);
        let unknown_field = ("later", "x");
        let peer = me.read_peer(&resolved(&instance(2, 1), unknown_field)).unwrap();
        assert_eq!(peer.to_string(), format!("{}@10.0.0.1:4,[fd00::1]:6", peer.id().short()));
        for (other, change) in [
            (instance(1, 1), unknown_field),
            (instance(2, 2), unknown_field),
            (instance(2, 1), ("proto_ver", "2")),
            (instance(2, 1), ("peer_id", "nonsense")),
        ] {
            assert_eq!(me.read_peer(&resolved(&other, change)), None);
        }
    }
}
