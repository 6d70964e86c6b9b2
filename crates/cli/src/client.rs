//! Calls the control API of the node that runs on a data folder.

use std::{
    io::{BufReader, Read},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use dunlin::pubsub::Topic;
use serde::{Serialize, de::DeserializeOwned};
use ureq::{Agent, Body, http::Response};

use crate::{
    api::{Failure, PREFIX, Published},
    data_dir::{DataDir, wait_until},
};

/// How long a node has to finish starting, and to answer a question.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("no node is running on {0}; start one with `dunlin up`")]
pub(crate) struct NoNode(String);

pub(crate) struct Client {
    agent: Agent,
    base: String,
    bearer: String,
}

impl Client {
    /// Only a claimed folder is trusted: the port of a node that died may be another program's now.
    pub(crate) fn connect(dir: &DataDir) -> Result<Self> {
        let mut url = None;
        let settled = wait_until(PATIENCE, || {
            let claimed = dir.is_claimed()?;
            url = if claimed { dir.control_url()? } else { None };
            Ok(url.is_some() || !claimed)
        })?;
        let Some(url) = url else {
            let path = dir.path().display().to_string();
            if settled {
                bail!(NoNode(path));
            }
            bail!("the node on {path} is still starting, or its control.json is gone; see its log");
        };
        let config = Agent::config_builder().proxy(None).http_status_as_error(false);
        Ok(Self {
            agent: config.max_redirects(0).build().into(),
            base: format!("{url}{PREFIX}"),
            bearer: format!("Bearer {}", dir.token()?),
        })
    }

    /// Asks a question that a healthy node answers at once.
    pub(crate) fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        let request = self.agent.get(self.url(route)).header("authorization", &self.bearer);
        parse(body(request.config().timeout_global(Some(PATIENCE)).build().call())?)
    }

    /// Starts work, and waits however long it takes.
    pub(crate) fn post<T: DeserializeOwned>(
        &self,
        route: &str,
        json: &impl Serialize,
    ) -> Result<T> {
        parse(self.post_json(route, json)?)
    }

    /// Starts work that reports as it goes on. Dropping the reader stops it.
    pub(crate) fn follow<T: Serialize>(&self, route: &str, json: &T) -> Result<impl Read + use<T>> {
        Ok(self.post_json(route, json)?.into_reader())
    }

    /// Returns once the node has begun to report. Dropping the reader ends that.
    pub(crate) fn watch(&self, route: &str) -> Result<impl Read + use<>> {
        let request = self.agent.get(self.url(route)).header("authorization", &self.bearer);
        Ok(body(request.call())?.into_reader())
    }

    pub(crate) fn down(&self) -> Result<()> {
        let request = self.agent.post(self.url("down")).header("authorization", &self.bearer);
        body(request.config().timeout_global(Some(PATIENCE)).build().send_empty()).map(drop)
    }

    /// Publishes `bytes` as one message, or with `lines` one for each line. Returns how many.
    pub(crate) fn publish(&self, topic: &Topic, bytes: &[u8], lines: bool) -> Result<usize> {
        let request = self.agent.post(self.url("pub")).header("authorization", &self.bearer);
        let request = request.query("topic", topic.as_str()).query("lines", lines.to_string());
        parse(body(request.send(bytes))?).map(|Published { published }| published)
    }

    /// Returns once the node has subscribed.
    pub(crate) fn subscribe(&self, topic: &Topic) -> Result<impl Read + use<>> {
        let request = self.agent.get(self.url("sub")).header("authorization", &self.bearer);
        Ok(body(request.query("topic", topic.as_str()).call())?.into_reader())
    }

    fn post_json(&self, route: &str, json: &impl Serialize) -> Result<Body> {
        let request = self.agent.post(self.url(route)).header("authorization", &self.bearer);
        body(request.content_type("application/json").send(serde_json::to_vec(json)?))
    }

    fn url(&self, route: &str) -> String {
        format!("{}/{route}", self.base)
    }
}

fn body(response: Result<Response<Body>, ureq::Error>) -> Result<Body> {
    let response = match response {
        Err(ureq::Error::Timeout(_)) => {
            bail!("the node did not answer within {PATIENCE:?}; it may be suspended")
        }
        response => response.context("the node has stopped")?,
    };
    if response.status().is_success() {
        return Ok(response.into_body());
    }
    match parse(response.into_body())? {
        Failure { error, needs: Some(flag) } if error.contains('\n') => {
            bail!("{error}\ngive it with --{flag}")
        }
        Failure { error, needs: Some(flag) } => bail!("{error} with --{flag}"),
        Failure { error, needs: None } => bail!("{error}"),
    }
}

fn parse<T: DeserializeOwned>(body: Body) -> Result<T> {
    serde_json::from_reader(BufReader::new(body.into_reader()))
        .context("cannot read the node's answer; it may have stopped, or be of another release")
}
