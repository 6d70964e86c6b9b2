//! Fills in the registry from what the protocol learns of members and neighbours.

use std::time::Duration;

use crate::{
    Location, Member, MemberState, Record, Registry, identity::PeerId, transport::PeerAddr,
};

pub(super) struct Recorder {
    registry: Registry,
    me: PeerId,
    own_location: Option<Location>,
}

impl Recorder {
    pub(super) fn new(registry: Registry, me: PeerId, own_location: Option<Location>) -> Self {
        Self { registry, me, own_location }
    }

    pub(super) fn record_neighbor(&self, neighbor: &PeerAddr) {
        // This fails only if the operator's records fill the registry. The peer then has none.
        self.registry.upsert(neighbor.clone(), Record::mark_seen).ok();
    }

    /// Records another member that is alive. A change to any other state is no sign of life.
    pub(super) fn record_member(&self, member: &Member) {
        if member.state != MemberState::Alive || member.id() == self.me {
            return;
        }

        let result = self.registry.upsert(member.addr.clone(), |record| {
            record.name = member.profile.name.clone();
            record.role = member.profile.role;
            record.mark_seen();

            // Without both locations, a distance that the application has set stays.
            if let Some(here) = self.own_location
                && let Some(there) = member.profile.location
            {
                record.geo_km = Some(here.distance_km(there));
            }
        });
        if let Err(error) = result {
            tracing::debug!("{error}");
        }
    }

    /// Records a peer's round trip. `member` looks the peer up in the member list.
    pub(super) fn record_ping(
        &self,
        peer: PeerId,
        round_trip: Duration,
        member: impl FnOnce() -> Option<Member>,
    ) {
        // The record of a living member may have been removed. It comes back with this sign of
        // life.
        if self.registry.get(peer).is_none()
            && let Some(member) = member()
        {
            self.record_member(&member);
        }

        let ms = round_trip.as_micros() as f64 / 1000.0;
        self.registry.measure(peer, |record| record.observe_ping(ms));
    }
}
