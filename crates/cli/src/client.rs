//! Calls the control API of the node that runs on a data folder.

use std::{
    io::{BufReader, Read},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use dunlin::pubsub::Topic;
use serde::{Serialize, de::DeserializeOwned};
use ureq::{
    Agent, Body, RequestBuilder,
    http::Response,
    typestate::{WithBody, WithoutBody},
};

use crate::{
    api::{Failure, PREFIX, Published},
    control_files::ControlFiles,
};

/// How long a node has to finish starting, and to answer a question.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Debug, thiserror::Error)]
#[error("no node is running on {0}; start one with `dunlin up`")]
pub(crate) struct NoNode(String);

/// How the bytes of one `pub` request become messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    OneMessage,
    MessagePerLine,
}

pub(crate) struct Client {
    agent: Agent,
    /// The URL under which the routes are.
    base: String,
    /// The value of the `Authorization` header.
    bearer: String,
}

impl Client {
    /// Finds the node, and waits for it if it is still starting.
    pub(crate) fn connect(files: &ControlFiles) -> Result<Self> {
        let url = wait_for_url(files)?;
        // The token must reach the node alone, so neither a proxy nor a redirect is followed.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .build();
        Ok(Self {
            agent: config.into(),
            base: format!("{url}{PREFIX}"),
            bearer: format!("Bearer {}", files.token()?),
        })
    }

    /// Asks a question that a healthy node answers at once.
    pub(crate) fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        let request = self.get_request(route).config().timeout_global(Some(PATIENCE)).build();
        read_json(successful_body(request.call())?)
    }

    /// Starts work, and waits however long it takes.
    pub(crate) fn post<T: DeserializeOwned>(
        &self,
        route: &str,
        json: &impl Serialize,
    ) -> Result<T> {
        read_json(self.post_json(route, json)?)
    }

    /// Returns once the node has begun to report. Dropping the reader ends the report.
    pub(crate) fn get_stream(&self, route: &str) -> Result<impl Read + use<>> {
        Ok(successful_body(self.get_request(route).call())?.into_reader())
    }

    /// Starts work that reports as it goes on. Dropping the reader stops the work.
    pub(crate) fn post_stream<T: Serialize>(
        &self,
        route: &str,
        json: &T,
    ) -> Result<impl Read + use<T>> {
        Ok(self.post_json(route, json)?.into_reader())
    }

    /// Asks the node to stop, and does not wait until it has.
    pub(crate) fn down(&self) -> Result<()> {
        let request = self.post_request("down").config().timeout_global(Some(PATIENCE)).build();
        successful_body(request.send_empty())?;
        Ok(())
    }

    /// Publishes `bytes`, and returns how many messages they made.
    pub(crate) fn publish(&self, topic: &Topic, bytes: &[u8], framing: Framing) -> Result<usize> {
        let is_lines = framing == Framing::MessagePerLine;
        let request = self
            .post_request("pub")
            .query("topic", topic.as_str())
            .query("lines", is_lines.to_string());
        let answer: Published = read_json(successful_body(request.send(bytes))?)?;
        Ok(answer.published)
    }

    /// Returns once the node has subscribed.
    pub(crate) fn subscribe(&self, topic: &Topic) -> Result<impl Read + use<>> {
        let request = self.get_request("sub").query("topic", topic.as_str());
        Ok(successful_body(request.call())?.into_reader())
    }

    fn post_json(&self, route: &str, json: &impl Serialize) -> Result<Body> {
        let request = self.post_request(route).content_type("application/json");
        successful_body(request.send(serde_json::to_vec(json)?))
    }

    fn get_request(&self, route: &str) -> RequestBuilder<WithoutBody> {
        self.agent.get(format!("{}/{route}", self.base)).header("authorization", &self.bearer)
    }

    fn post_request(&self, route: &str) -> RequestBuilder<WithBody> {
        self.agent.post(format!("{}/{route}", self.base)).header("authorization", &self.bearer)
    }
}

fn wait_for_url(files: &ControlFiles) -> Result<String> {
    let path = files.dir().display();
    let deadline = Instant::now() + PATIENCE;
    loop {
        // Only the address in a claimed folder is trusted, because the port of a node that died may
        // be another program's by now.
        if !files.is_claimed()? {
            bail!(NoNode(path.to_string()));
        }
        if let Some(url) = files.url()? {
            return Ok(url);
        }
        if Instant::now() >= deadline {
            bail!("the node on {path} is still starting, or its control.json is gone; see its log");
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// Waits until no node has the data folder, and returns whether that happened within `patience`.
pub(crate) fn wait_for_exit(files: &ControlFiles, patience: Duration) -> Result<bool> {
    let deadline = Instant::now() + patience;
    while files.is_claimed()? {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(true)
}

/// The body of a successful answer. Any other answer becomes an error in the command's terms.
fn successful_body(response: Result<Response<Body>, ureq::Error>) -> Result<Body> {
    let response = match response {
        Err(ureq::Error::Timeout(_)) => {
            bail!("the node did not answer within {PATIENCE:?}; it may be suspended")
        }
        response => response.context("the node has stopped")?,
    };
    if response.status().is_success() {
        return Ok(response.into_body());
    }

    // The field that a request needs has the name of the flag that sets it. A message of one line
    // ends with its cure, so the flag completes that sentence.
    let Failure { error, needs } = read_json(response.into_body())?;
    match needs {
        Some(flag) if error.contains('\n') => bail!("{error}\ngive it with --{flag}"),
        Some(flag) => bail!("{error} with --{flag}"),
        None => bail!("{error}"),
    }
}

fn read_json<T: DeserializeOwned>(body: Body) -> Result<T> {
    serde_json::from_reader(BufReader::new(body.into_reader()))
        .context("cannot read the node's answer; it may have stopped, or be of another release")
}
