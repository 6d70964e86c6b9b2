//! The node's log: its format, and the tasks that write what an operator wants to read there.

use std::{
    collections::HashMap,
    env,
    io::{self, IsTerminal},
    time::Duration,
};

use dunlin::{
    identity::PeerId,
    membership::{Event, Events, Member, MemberState},
    transport::{NetworkMode, Provider, Services, internal::ServicesExt, iroh::Endpoint},
};
use tracing_subscriber::EnvFilter;

use crate::args::LogFormat;

/// How long the relay and the address look-up may take before that is worth a warning. It is also
/// the pause between two checks.
const SERVICE_WAIT: Duration = Duration::from_secs(10);

/// Sends the log to standard error.
pub(super) fn start(format: LogFormat) {
    let filter = EnvFilter::try_from_env("DUNLIN_LOG").unwrap_or_else(|_| "dunlin=info".into());
    let has_colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(has_colour).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}

/// Logs each outage of an outside service once.
pub(super) async fn log_outages(endpoint: Endpoint, mode: NetworkMode, mut services: Services) {
    let mut logged = Vec::new();
    loop {
        let problems = services.check(&endpoint, mode, SERVICE_WAIT).await;
        for problem in &problems {
            if !logged.contains(problem) {
                tracing::warn!("{problem}, and it will be tried again");
            }
        }
        logged = problems;

        // Only the relay is watched after the start. That costs the relay nothing, while each check
        // of the Pkarr server is a request to it.
        services.pkarr = Provider::Off;
        tokio::time::sleep(SERVICE_WAIT).await;
    }
}

/// Logs each change of another member's state.
pub(super) async fn log_members(mut events: Events, me: PeerId) {
    let mut states = HashMap::new();
    while let Some(event) = events.next().await {
        match event {
            Event::MemberChanged(member) if member.id() != me => {
                // A member's record can change while its state stays the same.
                let previous = states.insert(member.id(), member.state);
                if previous != Some(member.state) {
                    log_state(&member);
                }
            }
            Event::MemberForgotten(id) => {
                states.remove(&id);
            }
            _ => {}
        }
    }
}

fn log_state(member: &Member) {
    let id = member.id().short();
    let name = match &member.profile.name {
        Some(name) => name.as_str(),
        None => "a member",
    };
    match member.state {
        MemberState::Left => tracing::info!("{name} ({id}) has left"),
        state => tracing::info!("{name} ({id}) is now {state}"),
    }
}
