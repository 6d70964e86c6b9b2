//! How every layer tells its users what happens.

use tokio::sync::broadcast::{Receiver, error::RecvError};

/// Events of type `E`, in the order that they happened. A reader that falls far behind misses the
/// oldest, and gets a `Lagged` event in their place if `E` has one.
#[derive(Debug)]
pub struct Events<E> {
    receiver: Option<Receiver<E>>,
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
        loop {
            match self.receiver.as_mut()?.recv().await {
                Ok(event) => return Some(event),
                Err(RecvError::Closed) => return None,
                Err(RecvError::Lagged(count)) => self.missed += count,
            }
            if self.lagged.is_some() {
                return self.lagged.clone();
            }
        }
    }

    /// How many this reader has missed so far.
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
        let sender = Sender::new(2);
        let [mut told, mut untold] =
            [Some(0), None].map(|lagged| new_events(Some(sender.subscribe()), lagged));
        (1..=5).for_each(|event| _ = sender.send(event));
        drop(sender);
        assert_eq!([told.next().await, told.next().await], [Some(0), Some(4)]);
        assert_eq!([untold.next().await, untold.next().await], [Some(4), Some(5)]);
        assert_eq!((told.missed(), untold.missed(), untold.next().await), (3, 3, None));
    }
}
