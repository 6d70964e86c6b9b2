//! Headless Chromium, driven through WebDriver. Use it only in a [`Lab`](super::Lab), where it can
//! reach nothing outside and its port is free.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Running, eventually};

const DRIVER: &str = "http://127.0.0.1:9515";

/// One window. It closes when this is dropped.
#[derive(Debug)]
pub struct Browser {
    agent: ureq::Agent,
    session: String,
    _driver: Running,
}

impl Browser {
    /// Starts `chromedriver` from the `PATH`.
    pub fn start() -> Result<Self> {
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=9515");
        let agent =
            ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let mut browser = Self {
            agent,
            session: format!("{DRIVER}/session"),
            _driver: Running::spawn(driver, &[])?,
        };
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--hide-scrollbars",
            "--no-first-run",
            "--disable-background-networking",
        ];
        // It will not start as root otherwise.
        args.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wish = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let session = eventually(|| browser.post("", &wish))?;
        browser.session += &format!("/{}", session["sessionId"].as_str().context("no session")?);
        Ok(browser)
    }

    /// Sends a WebDriver command, such as `/url`, and returns its value.
    pub fn post(&self, command: &str, body: &Value) -> Result<Value> {
        let response =
            self.agent.post(format!("{}{command}", self.session)).send(body.to_string())?;
        let (is_done, text) =
            (response.status().is_success(), response.into_body().read_to_string()?);
        ensure!(is_done, "{command}: {text:.300}");
        Ok(serde_json::from_str::<Value>(&text)?["value"].take())
    }

    /// The value of a JavaScript expression.
    pub fn eval(&self, expression: &str) -> Result<Value> {
        self.post("/execute/sync", &json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Waits until the element with this id shows `text`.
    pub fn wait_for(&self, id: &str, text: &str) -> Result<()> {
        eventually(|| {
            let shown = self.eval(&format!("document.getElementById('{id}').textContent"))?;
            shown
                .as_str()
                .is_some_and(|shown| shown.contains(text))
                .then_some(())
                .with_context(|| format!("no {text:?} in {shown}"))
        })
    }

    /// Presses these keys. Tab is `\u{E004}` and Enter `\u{E007}`.
    pub fn press(&self, keys: &str) -> Result<()> {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.post("/actions", &json!({"actions": [{"type": "key", "id": "keys", "actions": Vec::from_iter(strokes)}]})).map(drop)
    }

    /// Sends a command of Chromium's own protocol.
    pub fn devtools(&self, command: &str, params: &Value) -> Result<Value> {
        self.post("/goog/cdp/execute", &json!({"cmd": command, "params": params}))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.agent.delete(&self.session).call().ok();
    }
}
