//! Headless Chromium, driven through its DevTools pipe.

use std::{
    io::{BufRead, BufReader, Write},
    process::{ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::{Process, until};

/// It reads commands from descriptor 3 and answers on 4. No name resolves, so it stays here.
const LAUNCH: &str = r#"exec chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage \
    --disable-background-networking --disable-component-update --no-proxy-server \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.*' --remote-debugging-pipe \
    --user-data-dir="$0" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#;

pub struct Browser {
    process: Process,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
    /// Exceptions, and what the page was refused.
    pub errors: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut launch = Command::new("sh");
        launch.args(["-c", LAUNCH]).arg(profile.path()).stdin(Stdio::piped());
        let mut process = Process(launch.stdout(Stdio::piped()).spawn().unwrap());
        let replies = BufReader::new(process.0.stdout.take().unwrap());
        let mut browser =
            Self { process, replies, session: None, calls: 0, errors: vec![], _profile: profile };
        let mut tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        tab["flatten"] = true.into();
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser.resize(1400, 860);
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    /// A narrow screen is a phone's.
    pub fn resize(&mut self, width: u32, height: u32) {
        let screen = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500});
        self.call("Emulation.setDeviceMetricsOverride", screen);
    }

    fn send(&mut self, method: &str, params: Value) -> std::io::Result<()> {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.process.0.stdin.as_mut().unwrap().write_all(format!("{call}\0").as_bytes())
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params).unwrap();
        loop {
            let mut text = Vec::new();
            self.replies.read_until(0, &mut text).unwrap();
            assert_eq!(text.pop(), Some(0), "Chromium has ended");
            let mut message: Value = serde_json::from_slice(&text).unwrap();
            if message["id"] == self.calls {
                return message["result"].take();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.errors.push(message);
            }
        }
    }

    pub fn eval(&mut self, script: &str) -> Value {
        let call = json!({"expression": script, "returnByValue": true});
        self.call("Runtime.evaluate", call)["result"]["value"].take()
    }

    /// Waits until an element that matches `selector` has `text` in it.
    #[track_caller]
    pub fn await_text(&mut self, selector: &str, text: &str) {
        let script = format!(
            "[...document.querySelectorAll({})].some((one) => one.textContent.includes({}))",
            json!(selector),
            json!(text)
        );
        until(&format!("{selector} shows {text:?}"), || {
            assert_eq!(self.errors, [] as [Value; 0]);
            self.eval(&script) == true
        });
    }

    /// With the mouse, in the middle of the element.
    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.await_text(selector, "");
        self.eval(&format!(
            "document.querySelector({}).scrollIntoView({{block: 'nearest'}})",
            json!(selector)
        ));
        let find = format!("document.querySelector({}).getBoundingClientRect()", json!(selector));
        let mut mouse = self
            .eval(&format!("((r) => ({{x: r.x + r.width / 2, y: r.y + r.height / 2}}))({find})"));
        (mouse["button"], mouse["clickCount"]) = ("left".into(), 1.into());
        for step in ["mousePressed", "mouseReleased"] {
            mouse["type"] = step.into();
            self.call("Input.dispatchMouseEvent", mouse.clone());
        }
    }

    pub fn type_into(&mut self, selector: &str, text: &str) {
        self.click(selector);
        self.call("Input.insertText", json!({"text": text}));
    }

    /// Saves `NAME.png` in the directory `$SECAP_SCREENSHOTS`, if that is set.
    pub fn screenshot(&mut self, name: &str) {
        let Ok(dir) = std::env::var("SECAP_SCREENSHOTS") else { return };
        let shot = self.call("Page.captureScreenshot", json!({}));
        let file = std::fs::File::create(format!("{dir}/{name}.png")).unwrap();
        let mut decode = Command::new("base64");
        let mut decoder = decode.arg("-d").stdin(Stdio::piped()).stdout(file).spawn().unwrap();
        decoder.stdin.take().unwrap().write_all(shot["data"].as_str().unwrap().as_bytes()).unwrap();
        decoder.wait().unwrap();
    }
}

impl Drop for Browser {
    /// Lets it end its own children.
    fn drop(&mut self) {
        self.session = None;
        if self.send("Browser.close", json!({})).is_ok() {
            let _ = self.process.0.wait();
        }
    }
}
