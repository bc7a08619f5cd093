//! Headless Chromium, driven over WebDriver.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;
use thumbring_integration::{Client, Port, Process, eventually};

/// A first start from a cold disk is slow.
const START_LIMIT: Duration = Duration::from_secs(90);
/// The name under which WebDriver returns an element's id.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

/// One tab. Dropping it ends the browser.
pub struct Browser {
    driver: Client,
    session: String,
    _process: Process,
    _ports: [Port; 2],
    folder: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let ports = [Port::reserve(), Port::reserve()];
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={}", ports[0].number()));
        for variable in ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            command.env(variable, folder.path());
        }
        let process = Process::spawn(command, &folder.path().join("chromedriver.log"));
        let driver = Client::new(ports[0].address());
        eventually("chromedriver answers", async || {
            driver.get("status").try_send().await
        })
        .await;
        let args = [
            "--headless",
            // The sandbox cannot start as root or in most containers. Only our own page is opened.
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            // Chromium calls home even so. No name resolves, and whatever is not for loopback goes
            // to a loopback port on which nothing listens.
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &format!("--proxy-server={}", ports[1].address()),
        ];
        let wanted = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "args": args },
            "goog:loggingPrefs": { "browser": "ALL" },
        }}});
        let request = driver.request(Method::POST, "/session");
        let request = request.body(wanted.to_string()).timeout(START_LIMIT);
        let reply: Value = request.expect(200).await.json();
        let browser = Self {
            session: reply["value"]["sessionId"].as_str().unwrap().to_owned(),
            driver,
            _process: process,
            _ports: ports,
            folder,
        };
        browser.resize(1200, 900).await;
        browser
    }

    pub async fn open(&self, url: &str) {
        self.command("url", json!({ "url": url })).await;
    }

    pub async fn reload(&self) {
        self.command("refresh", json!({})).await;
    }

    pub async fn resize(&self, width: u32, height: u32) {
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.emulate("setDeviceMetricsOverride", screen).await;
    }

    /// `light` or `dark`.
    pub async fn prefer(&self, scheme: &str) {
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        self.emulate("setEmulatedMedia", media).await;
    }

    /// The value of a JavaScript expression, in which `$` and `$$` find elements.
    pub async fn eval(&self, expression: &str) -> Value {
        let script = format!(
            "const $ = (s) => document.querySelector(s), $$ = (s) => [...document.querySelectorAll(s)];
             return ({expression});"
        );
        let call = json!({ "script": script, "args": [] });
        self.command("execute/sync", call).await
    }

    /// What a user can read in an element: nothing, if it is missing or hidden.
    pub async fn text(&self, selector: &str) -> String {
        let element = format!("$({})", json!(selector));
        let text = format!("{element}?.checkVisibility() ? {element}.innerText : ''");
        self.eval(&text).await.as_str().unwrap().to_owned()
    }

    pub async fn wait_for_text(&self, selector: &str, wanted: &str) {
        eventually(&format!("{selector} shows {wanted:?}"), async || {
            let text = self.text(selector).await;
            text.contains(wanted).then_some(()).ok_or(text)
        })
        .await;
    }

    /// Types into a field, or gives a path to a file chooser.
    pub async fn type_into(&self, selector: &str, text: &str) {
        let element = self.find(selector).await;
        self.command(&format!("{element}/value"), json!({ "text": text }))
            .await;
    }

    /// Replaces what is in a form's field, and presses Enter.
    pub async fn submit(&self, selector: &str, text: &str) {
        let element = self.find(selector).await;
        self.command(&format!("{element}/clear"), json!({})).await;
        self.type_into(selector, &format!("{text}\u{e007}")).await;
    }

    pub async fn click(&self, selector: &str) {
        let element = self.find(selector).await;
        self.command(&format!("{element}/click"), json!({})).await;
    }

    /// Drags a file from the desktop onto the page.
    pub async fn drop_file(&self, name: &str, bytes: &[u8]) {
        let data =
            json!({ "items": [], "files": [self.file(name, bytes)], "dragOperationsMask": 1 });
        for step in ["dragEnter", "dragOver", "drop"] {
            let params = json!({ "type": step, "x": 200, "y": 200, "data": data });
            let call = json!({ "cmd": "Input.dispatchDragEvent", "params": params });
            self.command("goog/cdp/execute", call).await;
        }
    }

    /// Makes a file for the browser to read.
    pub fn file(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Asserts that no script has thrown and the policy has blocked nothing.
    pub async fn assert_no_errors(&self) {
        let log = self.command("se/log", json!({ "type": "browser" })).await;
        // Tests cause refusals and outages on purpose, and the browser logs each.
        let is_error = |line: &&Value| line["level"] == "SEVERE" && line["source"] != "network";
        let errors: Vec<_> = log.as_array().unwrap().iter().filter(is_error).collect();
        assert!(errors.is_empty(), "{errors:#?}");
    }

    async fn emulate(&self, what: &str, params: Value) {
        let call = json!({ "cmd": format!("Emulation.{what}"), "params": params });
        self.command("goog/cdp/execute", call).await;
    }

    async fn find(&self, selector: &str) -> String {
        let query = json!({ "using": "css selector", "value": selector });
        let found = self.command("element", query).await;
        format!("element/{}", found[ELEMENT].as_str().unwrap())
    }

    async fn command(&self, name: &str, body: Value) -> Value {
        let path = format!("/session/{}/{name}", self.session);
        let request = self.driver.request(Method::POST, &path);
        let reply = request.body(body.to_string()).expect(200).await;
        reply.json::<Value>()["value"].take()
    }
}
