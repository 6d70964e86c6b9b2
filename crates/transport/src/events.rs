//! How every layer tells its users what happens.

use tokio::sync::broadcast::{Receiver, error::RecvError};

/// Events of type `E`, in the order that they happened. A reader that falls far behind misses the
/// oldest, and gets a `Lagged` event in their place if `E` has one.
#[derive(Debug)]
pub struct Events<E> {
    /// `None` if the source had already stopped when this reader was made.
    receiver: Option<Receiver<E>>,
    /// The event that stands for missed events, if `E` has one.
    lagged: Option<E>,
    missed: u64,
}

/// Reads the events of `receiver`, which is `None` if their source has already stopped. A reader
/// that falls behind gets `lagged` in place of what it missed.
pub fn new_events<E>(receiver: Option<Receiver<E>>, lagged: Option<E>) -> Events<E> {
    Events { receiver, lagged, missed: 0 }
}

impl<E: Clone> Events<E> {
    /// Waits for the next event. There is none once their source has stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<E> {
        let receiver = self.receiver.as_mut()?;
        loop {
            match receiver.recv().await {
                Ok(event) => return Some(event),
                Err(RecvError::Closed) => return None,
                Err(RecvError::Lagged(count)) => {
                    self.missed += count;
                    if let Some(lagged) = &self.lagged {
                        return Some(lagged.clone());
                    }
                }
            }
        }
    }

    /// How many events this reader has missed so far.
    pub fn missed(&self) -> u64 {
        self.missed
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::broadcast::Sender;

    use super::*;

    #[tokio::test]
    async fn a_slow_reader_learns_what_it_missed() {
        const LAGGED: i32 = 0;
        let sender = Sender::new(2);
        let mut told = new_events(Some(sender.subscribe()), Some(LAGGED));
        let mut untold = new_events(Some(sender.subscribe()), None);
        for event in 1..=5 {
            sender.send(event).unwrap();
        }
        drop(sender);

        assert_eq!(told.next().await, Some(LAGGED));
        assert_eq!(told.next().await, Some(4));
        assert_eq!(told.missed(), 3);

        assert_eq!(untold.next().await, Some(4));
        assert_eq!(untold.next().await, Some(5));
        assert_eq!(untold.missed(), 3);
        assert_eq!(untold.next().await, None);
    }
}
