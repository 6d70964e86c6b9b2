//! Headless Chromium, driven through WebDriver. Use it only in a [`Lab`](super::Lab), where it can
//! reach nothing outside and its port is free.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{running::Running, wait::eventually};

const DRIVER_PORT: u16 = 9515;

/// One window. It closes when this is dropped.
#[derive(Debug)]
pub struct Browser {
    agent: ureq::Agent,
    /// The URL that each command is appended to.
    session: String,
    _driver: Running,
}

impl Browser {
    /// Starts `chromedriver` from the `PATH`.
    pub fn start() -> Result<Self> {
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={DRIVER_PORT}"));
        let agent =
            ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let mut browser = Self {
            agent,
            session: format!("http://127.0.0.1:{DRIVER_PORT}/session"),
            _driver: Running::spawn(driver, &[])?,
        };

        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--hide-scrollbars",
            "--no-first-run",
            "--disable-background-networking",
        ];
        // Chromium refuses to start as root with its sandbox on.
        if rustix::process::geteuid().is_root() {
            args.push("--no-sandbox");
        }

        // The driver takes a moment to open its port.
        let request =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let session = eventually(|| browser.post("", &request))?;
        browser.session += &format!("/{}", session["sessionId"].as_str().context("no session")?);
        Ok(browser)
    }

    /// Sends a WebDriver command, such as `/url`, and returns its value.
    pub fn post(&self, command: &str, body: &Value) -> Result<Value> {
        let response =
            self.agent.post(format!("{}{command}", self.session)).send(body.to_string())?;
        let status = response.status();
        let text = response.into_body().read_to_string()?;
        ensure!(status.is_success(), "{command}: {text:.300}");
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
            let has_text = shown.as_str().is_some_and(|shown| shown.contains(text));
            ensure!(has_text, "no {text:?} in {shown}");
            Ok(())
        })
    }

    /// Presses these keys. Tab is `\u{E004}` and Enter `\u{E007}`.
    pub fn press(&self, keys: &str) -> Result<()> {
        let mut strokes = Vec::new();
        for key in keys.chars() {
            strokes.push(json!({"type": "keyDown", "value": key}));
            strokes.push(json!({"type": "keyUp", "value": key}));
        }
        let keyboard = json!({"type": "key", "id": "keys", "actions": strokes});
        self.post("/actions", &json!({"actions": [keyboard]}))?;
        Ok(())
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
