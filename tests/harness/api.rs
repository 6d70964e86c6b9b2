//! Calls a node's control API, which is much quicker than a command.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use serde_json::Value;

use super::Machine;

/// The control API of the node that runs on a machine now. It must be in this network namespace.
#[derive(Debug)]
pub struct Api {
    agent: ureq::Agent,
    base: String,
    bearer: String,
}

impl Api {
    /// Each call gives up after `patience`.
    pub fn of(machine: &Machine, patience: Duration) -> Result<Self> {
        Self::at(&machine.path("data"), patience)
    }

    /// The same for a data folder.
    pub fn at(data: &std::path::Path, patience: Duration) -> Result<Self> {
        let control: Value = serde_json::from_slice(&fs::read(data.join("control.json"))?)?;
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
        Ok(serde_json::from_reader(std::io::BufReader::new(response.into_body().into_reader()))?)
    }
}
