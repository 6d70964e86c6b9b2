//! What simulated nodes send to each other.

use dunlin::{membership, pubsub};

use super::{
    library,
    network::{Fault, Service},
};

/// A message of any service. It travels as a value, and is encoded only to be counted and hashed.
#[derive(Debug, serde::Serialize)]
pub(super) enum Message {
    Membership(membership::internal::proto::Message),
    PubSub(pubsub::internal::proto::Message),
    Library(Box<library::Message>),
}

impl Message {
    pub(super) fn service(&self) -> Service {
        match self {
            Self::Membership(_) => Service::Membership,
            Self::PubSub(_) => Service::PubSub,
            Self::Library(_) => Service::Library,
        }
    }

    pub(super) fn has_payload(&self) -> bool {
        matches!(self, Self::PubSub(message) if message.has_payload())
    }

    fn is_advertisement(&self) -> bool {
        matches!(self, Self::PubSub(message) if message.is_advertisement())
    }

    /// Whether a sender with this fault never sends the message.
    pub(super) fn is_dropped_by(&self, fault: Fault) -> bool {
        match fault {
            Fault::Mute => self.has_payload() || self.is_advertisement(),
            Fault::Withholding => self.has_payload(),
            _ => false,
        }
    }
}
