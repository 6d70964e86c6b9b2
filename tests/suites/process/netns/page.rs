//! The web page in headless Chromium. With `DUNLIN_SCREENSHOTS` set to a folder, it leaves pictures.

use dunlin_tests::harness::Browser;
use serde_json::json;

use super::*;

const TAB: &str = "\u{E004}";
const ENTER: &str = "\u{E007}";
const MARKUP: &str = "<img src=x>";

fn picture(browser: &Browser, name: &str, width: u32) {
    let screen =
        json!({"width": width, "height": 620, "deviceScaleFactor": 1, "mobile": width < 500});
    browser.devtools("Emulation.setDeviceMetricsOverride", &screen).unwrap();
    assert_eq!(
        browser.eval("document.documentElement.scrollWidth <= visualViewport.width").unwrap(),
        true,
        "{name}"
    );
    if let Some(folder) = std::env::var_os("DUNLIN_SCREENSHOTS") {
        let shot = browser
            .devtools("Page.captureScreenshot", &json!({"captureBeyondViewport": true}))
            .unwrap();
        let png = data_encoding::BASE64.decode(shot["data"].as_str().unwrap().as_bytes()).unwrap();
        fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), png).unwrap();
    }
}

fn activate(browser: &Browser, selector: &str) {
    eventually(|| browser.eval(&format!("document.querySelector('{selector}').focus()"))).unwrap();
    browser.press(ENTER).unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn an_item_is_found_fetched_installed_and_removed_by_keyboard_and_a_peers_text_stays_text() {
    if Lab::run_this_test_inside().unwrap() {
        return;
    }
    let mut machines = Machine::cluster_with(
        DUNLIN,
        &["desk-1", "desk-2", "desk-3", "server"],
        &["--upload-limit", "300K"],
    )
    .unwrap();
    for (id, kib) in [("maps", 20_000), ("textures", 3000), ("tools", 200)] {
        folder::write(&machines[3].item(id), &[("file", &folder::noise(1, kib << 10))]).unwrap();
        machines[3].run(&["share", arg(&machines[3].item(id)), "--version", "1.4"]).unwrap();
    }
    machines[0].run(&["get", "tools"]).unwrap();
    let browser = Browser::start().unwrap();
    browser.post("/url", &json!({"url": machines[0].run(&["ui"]).unwrap().trim()})).unwrap();
    browser.wait_for("items", "textures").unwrap();
    browser.wait_for("members", "compliance").unwrap();
    browser.wait_for("links", "desk-2").unwrap();

    browser.press(&format!("{TAB}{TAB}{TAB}MAP")).unwrap();
    wait_until(|| Ok(browser.eval("items.children.length")? == 1)).unwrap();
    browser.press(&format!("{TAB}{ENTER}")).unwrap();
    browser.wait_for("items", "from 1 source").unwrap();
    browser.eval("search.value = ''").unwrap();
    browser.wait_for("items", "textures").unwrap();
    picture(&browser, "page", 1000);
    let background = || browser.eval("getComputedStyle(document.body).backgroundColor").unwrap();
    let light = background();
    activate(&browser, "#theme");
    assert_ne!(background(), light);
    picture(&browser, "phone", 360);
    activate(&browser, "[data-route=cancel]");
    browser.wait_for("notice", "was cancelled").unwrap();

    let tools = machines[0].item("tools");
    for (route, path, exists) in
        [("install", "local/file", true), ("uninstall", "local", false), ("rm", "", false)]
    {
        activate(&browser, &format!("[data-route={route}][data-id=tools]"));
        if route == "rm" {
            eventually(|| browser.post("/alert/accept", &json!({}))).unwrap();
        }
        wait_until(|| Ok(tools.join(path).exists() == exists)).expect(route);
    }
    activate(&browser, "#invite");
    browser.wait_for("notice", "can join").unwrap();
    assert!(
        browser
            .eval("ticket.value")
            .unwrap()
            .as_str()
            .unwrap()
            .parse::<dunlin::transport::Invite>()
            .is_ok()
    );

    swarm::restart(&mut machines[3], &["--tag", &format!("note={MARKUP}")]);
    machines[3].run(&["share", arg(&machines[3].item("maps")), "--version", MARKUP]).unwrap();
    ["items", "members"].into_iter().for_each(|id| browser.wait_for(id, MARKUP).unwrap());
    assert_eq!(browser.eval("document.images.length").unwrap(), 0);
    machines[0].down().unwrap();
    browser.wait_for("notice", "does not answer").unwrap();
}
