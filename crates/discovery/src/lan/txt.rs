//! A node as a DNS-SD service, written and read.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use mdns_sd::{ResolvedService, ServiceInfo};

use crate::{
    identity::{ClusterSecret, PeerId, PeerName, internal::hex},
    transport::{PeerAddr, iroh::Endpoint},
};

pub(super) const SERVICE: &str = "_dunlin._udp.local.";
const PROTOCOL: &str = "1";

pub(super) struct Advert {
    id: PeerId,
    /// Tells one cluster from another, and reveals nothing of its secret.
    cluster: String,
    sockets: Vec<SocketAddr>,
}

impl Advert {
    pub(super) fn new(endpoint: &Endpoint, secret: &ClusterSecret) -> Self {
        Self::of(PeerId::from_bytes(*endpoint.id().as_bytes()), endpoint.bound_sockets(), secret)
    }

    fn of(id: PeerId, sockets: Vec<SocketAddr>, secret: &ClusterSecret) -> Self {
        let cluster = format!("{:.16}", hex::encode(&secret.derive("dunlin 1 mdns tag").mac(&[])));
        Self { id, cluster, sockets }
    }

    pub(super) fn service(
        &self,
        labels: &BTreeMap<String, String>,
    ) -> mdns_sd::Result<ServiceInfo> {
        let port =
            |is_v4| self.sockets.iter().find(|at| at.is_ipv4() == is_v4).map(SocketAddr::port);
        let main_port = port(true).or(port(false)).unwrap_or_default();
        let mut txt = labels.clone();
        let mut set = |key: &str, value: String| txt.insert(key.to_owned(), value);
        set("peer_id", self.id.to_string());
        set("proto_ver", PROTOCOL.into());
        set("cluster", self.cluster.clone());
        PeerName::of_host().map(|name| set("hostname", name.to_string()));
        port(false).map(|port| set("port6", port.to_string()));

        let name = format!("dunlin-{:.16}", self.id.to_string());
        let txt = Vec::from_iter(txt);
        let mut service =
            ServiceInfo::new(SERVICE, &name, &format!("{name}.local."), (), main_port, &txt[..])?;
        // The name is made of a key, so nobody else has it.
        service.set_requires_probe(false);
        Ok(service.enable_addr_auto())
    }

    pub(super) fn is_stranger(&self, service: &ResolvedService) -> bool {
        ["cluster", "proto_ver"].map(|key| service.get_property_val_str(key))
            != [Some(&*self.cluster), Some(PROTOCOL)]
    }

    /// The address of another node of this cluster and protocol.
    pub(super) fn read(&self, service: &ResolvedService) -> Option<PeerAddr> {
        let field = |key| service.get_property_val_str(key);
        let id = field("peer_id")?.parse().ok().filter(|id| *id != self.id)?;
        let socket = |ip| match ip {
            IpAddr::V4(_) => Some(SocketAddr::new(ip, service.port)),
            IpAddr::V6(v6) if v6.is_unicast_link_local() => None,
            IpAddr::V6(_) => Some(SocketAddr::new(ip, field("port6")?.parse().ok()?)),
        };
        let mut sockets =
            Vec::from_iter(service.addresses.iter().filter_map(|ip| socket(ip.to_ip_addr())));
        sockets.sort();
        (!self.is_stranger(service) && !sockets.is_empty()).then(|| PeerAddr::new(id, sockets))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advert(node: u8, cluster: u8) -> Advert {
        let sockets = ["0.0.0.0:4", "[::]:6"].map(|text| text.parse().unwrap()).to_vec();
        Advert::of(
            PeerId::from_bytes([node; 32]),
            sockets,
            &ClusterSecret::from_bytes([cluster; 32]),
        )
    }

    /// As it arrives, with one field changed.
    fn resolved(advert: &Advert, change: (&str, &str)) -> ResolvedService {
        let mut txt = advert
            .service(&BTreeMap::new())
            .unwrap()
            .get_properties()
            .clone()
            .into_property_map_str();
        txt.insert(change.0.into(), change.1.into());
        let ips = "10.0.0.1,fd00::1,fe80::1";
        ServiceInfo::new(SERVICE, "n", "n.local.", ips, 4, txt).unwrap().as_resolved_service()
    }

    /// The expected value is from Python's `blake3`.
    #[test]
    fn a_cluster_has_the_same_tag_in_every_release() {
        assert_eq!(advert(1, 1).cluster, "95c63bb97905146d");
    }

    #[test]
    fn only_another_node_of_this_cluster_and_version_is_read() {
        let (me, later_field) = (advert(1, 1), ("later", "x"));
        let peer = me.read(&resolved(&advert(2, 1), later_field)).unwrap();
        assert_eq!(peer.to_string(), format!("{}@10.0.0.1:4,[fd00::1]:6", peer.id().short()));
        for (other, change) in [
            (advert(1, 1), later_field),
            (advert(2, 2), later_field),
            (advert(2, 1), ("proto_ver", "2")),
            (advert(2, 1), ("peer_id", "nonsense")),
        ] {
            assert_eq!(me.read(&resolved(&other, change)), None);
        }
    }
}
