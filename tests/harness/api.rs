//! Calls a node's control API, which is much quicker than a command.

use std::{fs, io::BufReader, path::Path, time::Duration};

use anyhow::{Context, Result};
use serde_json::Value;

use super::machine::Machine;

/// The control API of the node that runs on a machine. It must be in this network namespace.
#[derive(Debug)]
pub struct Api {
    agent: ureq::Agent,
    base: String,
    bearer: String,
}

impl Api {
    /// The API of a machine's node. Each call gives up after `patience`.
    pub fn of(machine: &Machine, patience: Duration) -> Result<Self> {
        Self::at(&machine.path("data"), patience)
    }

    /// The API of the node that runs on the data folder `data`.
    pub fn at(data: &Path, patience: Duration) -> Result<Self> {
        let control: Value = serde_json::from_slice(&fs::read(data.join("control.json"))?)?;

        // A proxy from the environment would get the token, and could not reach the node.
        let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(patience));
        Ok(Self {
            agent: config.build().into(),
            base: format!("{}/api/v1", control["url"].as_str().context("no URL")?),
            bearer: format!("Bearer {}", fs::read_to_string(data.join("token"))?.trim()),
        })
    }

    /// Posts JSON, and returns the JSON of a success.
    pub fn post(&self, route: &str, body: &Value) -> Result<Value> {
        let request =
            self.agent.post(format!("{}/{route}", self.base)).header("authorization", &self.bearer);
        let response = request.content_type("application/json").send(body.to_string())?;
        Ok(serde_json::from_reader(BufReader::new(response.into_body().into_reader()))?)
    }
}
