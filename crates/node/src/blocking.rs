//! Keeps disk work off the async threads.

use std::{future, panic};

/// Runs `work` on a thread that may block. Unlike `block_in_place`, this works on any runtime.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => future::pending().await,
    }
}
