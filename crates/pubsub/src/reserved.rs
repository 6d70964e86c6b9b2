//! The guard on the topics that the nodes themselves read.

use bytes::Bytes;

use crate::{PubSub, PublishError, Topic};

/// The topic starts with `dunlin/`, so the nodes would take what is published there for a message
/// of their own protocols.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("topics that start with dunlin/ are the nodes' own; choose another")]
#[non_exhaustive]
pub struct ReservedTopic {
    /// The topic that was refused.
    pub topic: Topic,
}

/// [`PubSub::publish_checked`] did not publish a message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckedPublishError {
    /// The topic is reserved.
    #[error(transparent)]
    Reserved(#[from] ReservedTopic),
    /// The topic is open to applications, and publishing failed.
    #[error(transparent)]
    Failed(#[from] PublishError),
}

impl Topic {
    /// Fails if this topic [is reserved](Self::is_reserved).
    pub fn check_unreserved(&self) -> Result<(), ReservedTopic> {
        if self.is_reserved() {
            return Err(ReservedTopic { topic: self.clone() });
        }
        Ok(())
    }
}

impl PubSub {
    /// Does what [`publish`](Self::publish) does, but refuses a topic that starts with `dunlin/`.
    /// Use it wherever a user chooses the topic.
    pub async fn publish_checked(
        &self,
        topic: &Topic,
        payload: impl Into<Bytes>,
    ) -> Result<(), CheckedPublishError> {
        topic.check_unreserved()?;
        self.publish(topic, payload).await?;
        Ok(())
    }
}
