"""The pages of `cat-gym serve` in headless Chromium. Set CAT_GYM_SCREENSHOTS to a folder to keep pictures of them."""

import os
import shutil
from pathlib import Path

import pytest
from serving import IN_ORDER, MARKUP, QUIZ, served

import cat_gym

webdriver = pytest.importorskip("selenium.webdriver")
BROWSER, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs chromium and chromedriver on the PATH")
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
DESKTOP, PHONE = (1100, 720), (360, 640)
ENTER, TAB, DOWN = webdriver.Keys.ENTER, webdriver.Keys.TAB, webdriver.Keys.DOWN


class Page:
    def __init__(self, driver):
        self.driver = driver

    def __getitem__(self, selector):
        return self.driver.find_element("css selector", selector)

    def open(self, url, size):
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size == PHONE}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": size == PHONE})
        self.driver.get(url)
        self.width = size[0]

    def press(self, *keys):
        webdriver.ActionChains(self.driver).send_keys(*keys).perform()

    def click(self, selector, count):
        """With `count` 2, it is the second half of a double click."""
        box = self[selector].rect
        click = {"x": box["x"] + 20, "y": box["y"] + 20, "button": "left", "clickCount": count}
        for kind in ("mousePressed", "mouseReleased"):
            self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": kind, **click})

    def shows(self, text, picture=None):
        from selenium.webdriver.support.wait import WebDriverWait

        WebDriverWait(self.driver, 30, 0.05).until(lambda _: text in self["body"].text, f"no {text!r}")
        assert self.driver.execute_script("return document.documentElement.scrollWidth") <= self.width
        if picture and (folder := os.environ.get("CAT_GYM_SCREENSHOTS")):
            self.driver.save_screenshot(Path(folder, f"{picture}-{self.width}.png"))

    def loaded_only_from(self, url):
        loaded = self.driver.execute_script("return performance.getEntriesByType('resource').map((r) => r.name)")
        blocked = [line for line in self.driver.get_log("browser") if line["source"] in ("security", "javascript")]
        return loaded and all(name.startswith(f"{url}/") for name in loaded) and not blocked


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*FLAGS, *as_root, f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"):
        options.add_argument(flag)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")
        with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
            yield Page(driver)


@pytest.fixture(autouse=True)
def _bank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cat_gym.save_bank(QUIZ, "quiz.npz")


def test_a_whole_test_by_keyboard_and_its_results(page):
    skips = "--skip ignored --max-skips 5"
    with served(f"--bank quiz.npz {IN_ORDER} --stop classification=0:0.9999 --show-result {skips}") as client:
        page.open(client.url, DESKTOP)
        page.shows("Welcome", "welcome")
        page.press(TAB, "<i>Ada</i>", ENTER)
        page.shows("Question 1 of at most 5")
        assert page.driver.switch_to.active_element == page["#count"]
        names = [page[part].accessible_name for part in ("fieldset", "input[value='1']", "progress")]
        assert names == ["Why do bees dance?", "B To show where food is", "Progress"]
        page.press("a", DOWN)
        page.shows("The others follow her", "choice")
        page.press(ENTER)
        page.shows("Question 2")
        page.driver.refresh()
        page.shows("Question 2", "markup")
        assert (page["legend"].text, page[".option span"].text) == (MARKUP, MARKUP)
        assert not page.driver.find_elements("css selector", "img")
        for keys, then in (
            ("a", "Question 3"),
            ("b", "essay"),
            ("2", "Your answer"),
            ("42", "Result: pass. The test ended before"),
        ):
            page.press(keys, ENTER)
            page.shows(then, then.split()[0].strip(":").lower())
        assert page.loaded_only_from(client.url)
        (test,) = client.tests()
        assert test["mean"] == pytest.approx(cat_gym.Posterior(QUIZ, range(5), [1, 1, 2, 2, 1]).mean, abs=1e-5)
        assert page["#result td"].text == f"{test['mean'][0]:.2f}"
        silent = client.start()
        while not silent["finished"]:
            silent = client.reply(silent, answer=None)
        page.open(f"{client.url}/#{silent['id']}", DESKTOP)
        page.shows("no pass or fail", "undecided")

        page.open(f"{client.url}/owner", DESKTOP)
        page["#token"].send_keys("wrong", ENTER)
        page.shows("not the token")
        page["#token"].clear()
        page["#token"].send_keys(client.owner["Authorization"].split()[1], ENTER)
        page.shows("<i>Ada</i>", "owner")
        assert "pass, short of the confidence" in page["#tests"].text and "none: no answers" in page["#tests"].text
        page.open(f"{client.url}/docs", DESKTOP)
        page.shows("Answer The Open Item", "docs")
        assert page.loaded_only_from(client.url)


def test_a_phone_with_a_double_tap_a_lost_server_and_a_second_window(page):
    options = f"--bank quiz.npz {IN_ORDER} --fixed-length 4"
    with served(options) as client:
        page.open(f"{client.url}/?person=P7#nothing", PHONE)
        page.shows("no test at this address", "welcome")
        page["#start"].click()
        page.shows("Question 1 of 4", "choice")
        page["#next"].click()
        page.shows("Choose an answer first")
        page.driver.execute_script("scrollTo(0, 0)")
        page.click(".option", 1)
        page["#skip"].click()
        page.shows("bold", "markup")
        page.click("#skip", 2)
        page[".option"].click()
    page["#next"].click()
    page.shows("cannot be reached", "lost")
    with served(options, port=client.port) as client:
        page["#next"].click()
        page.shows("I feel calm")
        (test,) = client.tests()
        assert (test["person"], test["answered"], test["skipped"]) == ("P7", 1, 1)
        client.ok(f"/api/tests/{test['id']}/answers", {"item": 2, "choice": 3})
        page[".option"].click()
        page["#next"].click()
        page.shows("had an answer already", "essay")
        assert (page["#count"].text, page["#skip"].text) == ("Question 4 of 4", "Skip (counts as wrong)")
        page[".option"].click()
        page["#next"].click()
        page.shows("Your 3 answers are saved", "end")
        assert not page["#result"].is_displayed()
