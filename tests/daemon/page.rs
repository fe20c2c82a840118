//! The live page in a browser.

mod chromium {
    use std::fs;

    use crate::{browser::Browser, rig::*};

    #[test]
    #[ignore = "needs chromium"]
    fn the_page_asks_for_its_token_and_outlives_the_controller() {
        let http = format!("http: {{listen: {}, token_file: token}}", free_address());
        let mut secap = Controller::prepare(&(config(&[free_address()]) + &http));
        fs::write(secap.path("token"), "0123456789abcdef").unwrap();
        secap.run("");
        let mut browser = Browser::open(&secap.overview().page.unwrap());
        browser.type_into("#login:not([hidden]) input", "0123456789abcdef");
        browser.click("#login button");
        browser.await_text("#details", "is unreachable");
        browser.screenshot("unreachable");

        secap.process = None;
        browser.await_text("#notice:not([hidden])", "does not answer");
        secap.run("");
        secap.secap("block s1:2");
        browser.await_text("#events", "s1:2");
        browser.await_text("#map .blocked", "s1:2");
    }
}
