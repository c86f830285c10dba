"""The commands, flags, JSON fields, routes, settings and variables of the release's manual."""

import json
import re
import socket
import tomllib
from collections import Counter

import pytest
import store
from documented import PAGES, WORDS_BY_PAGE, assert_kept, field_names, is_shown, metric_names
from harness import run
from releases import NEW, OLD, new_home, serve


def usages(binary, *command):
    """Each command of `binary`, alone and with each of its flags, as a tuple of words."""
    text = run(binary, *command, "--help").stdout
    words = (binary.name, *command)
    heads = re.findall(r"(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)", text)
    found = {words} | {(*words, flag) for head in heads for flag in head if flag}
    listed = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    for name in set(re.findall(r"(?m)^  (\S+)", listed)) - {"help"}:
        found |= usages(binary, *command, name)
    return found


def test_commands_and_flags_stay():
    old, new = (usages(build.binary) | usages(build.launcher) for build in [OLD, NEW])
    uses = Counter(words[-1] for words in old)

    def is_promised(words):
        """A flag counts for the only command that has it, or else for those on its page."""
        return is_shown(words[-1]) if uses[words[-1]] == 1 else is_shown(*words[-2:])

    shown = set(filter(is_promised, old))
    assert ("quickthaw", "snapshot", "serve-uffd", "--record") in shown
    assert {words[-1] for words in old if is_shown(words[-1])} == {words[-1] for words in shown}
    assert shown - new == set()


def test_strategies_and_their_settings_stay(folder):
    def attempt(build, strategy):
        return build.run(folder, "invoke", "absent", "--strategy", strategy, check=False)

    def names(strategy, pattern):
        """The release lists the right names when it is given a wrong one."""
        listed = re.search(pattern, attempt(OLD, strategy).stderr)[1]
        return list(filter(is_shown, listed.split(", ")))

    strategies = names("wrong", "the strategies are (.*)")
    candidates = strategies + [
        f"{strategy},{setting}={value}"
        for strategy in strategies
        for setting in names(f"{strategy},wrong=on", r"it has \[(.*)\]")
        for value in ["off", "8"]
    ]

    def accepted(build):
        # The status is 2 for wrong usage, and 1 for the absent function.
        return {each for each in candidates if attempt(build, each).returncode == 1}

    old = accepted(OLD)
    assert {"auto", "auto,packed=off", "faasnap,merge=8"} <= old
    assert old - accepted(NEW) == set()


def test_the_fields_of_an_invocations_report_stay(stored, folder):
    def fields(build, home):
        build.run(home, "invoke", "counter", "--report", home.parent / "report")
        return field_names(json.loads((home.parent / "report").read_text()))

    assert_kept(fields(OLD, stored.copy(folder / "old")), fields(NEW, stored.copy(folder / "new")))


@pytest.mark.parametrize(
    "command", ["list --json", "inspect cat --json", "measure --json --rounds 1 -- cat /dev/null"]
)
def test_the_fields_of_programs_stay(folder, command):
    def fields(build, home):
        build.run(home, "run", "--record", "--", "cat", __file__)
        return field_names(build.json(home, "program", *command.split()))

    assert_kept(fields(OLD, folder / "old"), fields(NEW, folder / "new"))


def test_phases_and_metrics_stay(stored, folder):
    def names(build, home):
        with serve(build, home) as daemon:
            timing = daemon.invoke({}, "counter").headers["Server-Timing"]
            return re.findall(r"(\w+);dur", timing), metric_names(daemon)

    old, new = names(OLD, stored.copy(folder / "old")), names(NEW, stored.copy(folder / "new"))
    for was, now in zip(old, new, strict=True):
        assert_kept(was, now)


def test_routes_stay(stored, home):
    """Other tests use Lambda's API, URLs, deploys and the snapshots of single VMs."""
    function = "/v1/functions/counter"
    with serve(NEW, home) as daemon:
        pages = ["/", "/health", "/health/ready", "/metrics", "/openapi.json", "/v1/functions"]
        for path in [*pages, function, f"{function}/logs", f"{function}/map"]:
            assert daemon.call("GET", path).status_code == 200, path
        daemon.ok("POST", f"{function}/evict")
        daemon.ok("POST", f"{function}/preload")
        daemon.ok("POST", f"{function}/record", json={"events": [{}]})
        daemon.roll_back(2)
        vm = daemon.ok("POST", "/v1/vms", json={"function": "counter", "boot": False})["id"]
        assert [each["id"] for each in daemon.ok("GET", "/v1/vms")] == [vm]
        assert daemon.ok("POST", f"/v1/vms/{vm}/invoke", json={}) == stored.answers[2]
        daemon.ok("DELETE", f"/v1/vms/{vm}")
        daemon.ok("DELETE", function)
        assert daemon.ok("GET", "/v1/functions") == []


@pytest.fixture
def closed_port():
    """Ours, and refusing connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_the_daemons_settings_are_accepted(folder, closed_port):
    example = re.search(r"(?s)```toml\n(.*?)```", PAGES["daemon"])[1]
    settings = tomllib.loads(re.sub(r"(?m)^# ", "", example))
    assert "keep_alive_mib" in settings
    settings |= {name: "127.0.0.1:0" for name in settings if name.endswith("listen")}
    settings["otlp_endpoint"] = f"http://127.0.0.1:{closed_port}"
    with serve(NEW, new_home(folder), **settings) as daemon:
        assert daemon.ok("GET", "/v1/functions") == []


def test_variables_are_still_named():
    words = set().union(*WORDS_BY_PAGE)
    names = {word for word in words if re.fullmatch(r"QUICKTHAW_\w+|FIRECRACKER|JAILER", word)}
    old, new = (build.binary.read_bytes() for build in [OLD, NEW])
    assert_kept({n for n in names if n.encode() in old}, {n for n in names if n.encode() in new})


@pytest.mark.parametrize("name", ["STORE", "CACHE_MIB", "STALENESS", "STORE_TIMEOUT", "ON_DEMAND"])
def test_a_fleets_variable_is_still_read(folder, closed_port, name):
    env = store.variables(closed_port, "unused") | {f"QUICKTHAW_{name}": "nonsense"}
    refused = NEW.run(folder, "list", env=env, check=False)
    assert refused.returncode == 1 and f"QUICKTHAW_{name} " in refused.stderr


def test_only_the_loss_of_a_shown_name_is_noticed():
    assert_kept({"total_ms", "a_name_that_no_page_shows"}, {"total_ms"})
    with pytest.raises(AssertionError, match="total_ms"):
        assert_kept({"total_ms", "setup_ms"}, {"setup_ms"})
