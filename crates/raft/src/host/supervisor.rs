//! The host's task. It runs the [`Driver`] on the replica's file, and opens the file again whenever
//! a run ends.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    driver::{Driver, SetAside},
    file::{OpenFile, ReplicaFile},
};
use crate::error::ReplicaFailure;

/// The pause before a replica that has failed is started again.
const RESTART_PAUSE: Duration = Duration::from_secs(2);

/// Keeps the replica running until `stop` is cancelled. `opened` is the first opening of `file`.
pub(crate) async fn supervise(
    mut driver: Driver,
    mut file: ReplicaFile,
    opened: OpenFile,
    stop: CancellationToken,
) {
    let mut opened = Ok(opened);
    loop {
        // Only the run and the pause can be cancelled. The steps between them go on to their end,
        // so that none of them is still at work on the file when the task has ended.
        let ended = match opened {
            Ok(opened) => stop.run_until_cancelled(driver.run(opened)).await,
            Err(error) => Some(Err(ReplicaFailure::from(error))),
        };
        let last_obstacle = driver.stop_replica().await;

        let result = match ended {
            None => return,
            Some(Ok(request)) => set_aside(&mut file, request).await,
            Some(Err(failure)) => Err(failure),
        };

        if let Err(failure) = result {
            let message = failure.to_string();
            // A file that cannot be opened fails in the same way each time, and is logged once.
            if last_obstacle.as_ref() != Some(&message) {
                tracing::error!("Raft has stopped, and will be started again: {message}");
            }
            driver.publish_failure(message);

            if stop.run_until_cancelled(sleep(RESTART_PAUSE)).await.is_none() {
                return;
            }
        }
        opened = file.open().await;
    }
}

async fn set_aside(file: &mut ReplicaFile, request: SetAside) -> Result<(), ReplicaFailure> {
    file.set_aside(request.id, request.kept_group).await?;
    request.done.send(()).ok();
    Ok(())
}
