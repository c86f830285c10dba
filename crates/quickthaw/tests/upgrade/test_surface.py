"""Today's commands, variables, routes, JSON fields and metrics, against the release's."""

import json
import re
import socket
import tomllib

import pytest
import store
from harness import environment, eventually, run
from releases import EVENT, NEW, OLD, SOURCE, new_home, serve
from surface import help_facts, help_pages, json_facts, metric_facts, openapi_facts, operations


class Tour:
    """Uses every route, and every command that prints JSON, on a copy of the release's store."""

    def __init__(self, build, home):
        self.build, self.home = build, home
        self.documents, self.replies, self.routes = {}, set(), set()
        self.pages = help_pages(build.binary) | help_pages(build.launcher)
        self.use_commands()
        with serve(build, home) as self.daemon:
            self.use_routes()
        for message in ["listening", "invoked"]:
            self.documents[f"log of {message}"] = self.daemon.logged(message)

    def use_commands(self):
        self.build.run(self.home, "run", "--record", "--", "cat", __file__)
        for command in [
            "list",
            "inspect counter",
            "bench counter auto --rounds 1",
            "program list",
            "program inspect cat",
        ]:
            self.documents[command] = self.build.json(self.home, *command.split(), "--json")
        doctor = self.build.run(self.home, "doctor", "--json", check=False)
        self.documents["doctor"] = json.loads(doctor.stdout)
        measure = ["program", "measure", "--json", "--rounds", "1", "--", "cat", __file__]
        self.documents["program measure"] = self.build.json(self.home, *measure)
        # Whether it has a value depends on the times.
        if "penalty_removed" in self.documents["program measure"]:
            self.documents["program measure"]["penalty_removed"] = None
        report = self.home.parent / "report.json"
        self.build.run(self.home, "invoke", "counter", "--report", report)
        self.documents["invoke --report"] = json.loads(report.read_text())

    def call(self, route, subject="counter", case="", **options):
        method, path = route.split()
        response = self.daemon.call(method, path.format(subject), **options)
        name = f"{route} {case}".strip()
        self.routes.add(route)
        self.replies.add(f"{name} gives {response.status_code}")
        self.replies |= {
            f"{name} sends {h.lower()}" for h in response.headers if h[:2].lower() == "x-"
        }
        if kind := response.headers.get("X-Amzn-ErrorType"):
            self.replies.add(f"{name} fails with {kind}")
        for phase in re.findall(r"(\w+);dur", response.headers.get("Server-Timing", "")):
            self.replies.add(f"{name} times {phase}")
        if response.content and "json" in response.headers.get("Content-Type", ""):
            self.documents[name] = response.json()
        assert response.ok or case.startswith("refused"), f"{name}: {response.text}"
        return response

    def use_routes(self):
        call, invoke = self.call, "POST /2015-03-31/functions/{}/invocations"
        self.openapi = call("GET /openapi.json").json()
        # It has a comparison of its own, which leaves the prose out.
        del self.documents["GET /openapi.json"]
        call("POST /v1/functions/{}/evict")
        call(invoke, json={"say": "hello"}, headers={"X-Amz-Log-Type": "Tail"})
        call(invoke, case="that fails", json={"fail": "on purpose"})
        call(invoke, case="as an event", **EVENT)
        call(invoke, case="as a dry run", headers={"X-Amz-Invocation-Type": "DryRun"})
        call(invoke, "absent", "refused for its name")
        call(invoke, case="refused for its body", data="{")
        call(invoke, case="refused for its secret", token="wrong")
        eventually(lambda: self.daemon.metric("pending_events") == 0)
        for path in ["/", "/health", "/health/ready", "/v1/functions", "/v1/functions/{}"]:
            call(f"GET {path}")
        for path in ["/v1/functions/{}/logs", "/v1/functions/{}/map", "/2015-03-31/functions/{}"]:
            call(f"GET {path}")
        call("GET /2015-03-31/functions", params={"FunctionVersion": "ALL", "MaxItems": 1})
        call("GET /2015-03-31/functions/")
        self.metrics = call("GET /metrics").text

        call("POST /v1/functions/{}/preload")
        call("POST /v1/functions/{}/record", json={"events": [{}], "merge": True})
        call("POST /v1/functions/{}/rollback", json={"version": 2})
        vm = call("POST /v1/vms", json={"function": "counter", "version": 1, "boot": False}).json()
        call("GET /v1/vms")
        call("POST /v1/vms/{}/invoke", vm["id"])
        call("DELETE /v1/vms/{}", vm["id"])
        # Other tests use these two in earnest, which takes seconds. They answer as a rollback does.
        call("POST /v1/vms/{}/snapshot", vm["id"], "refused")
        call("PUT /v1/functions/{}", case="refused", files={"archive": b"no archive"})
        call("DELETE /v1/functions/{}")

    def facts(self):
        return {
            "commands": help_facts(self.pages),
            "openapi": openapi_facts(self.openapi),
            "replies": self.replies,
            "json": json_facts(self.documents),
            "metrics": metric_facts(self.metrics),
        }


@pytest.fixture(scope="module")
def old(stored, session_folder):
    return Tour(OLD, stored.copy(session_folder / "old tour"))


@pytest.fixture(scope="module")
def new(stored, session_folder):
    return Tour(NEW, stored.copy(session_folder / "new tour"))


@pytest.mark.parametrize("kind", ["commands", "openapi", "replies", "json", "metrics"])
def test_nothing_is_lost(old, new, kind):
    lost = sorted(old.facts()[kind] - new.facts()[kind])
    assert not lost, "\n".join(["This no longer holds:", *lost])


def test_the_tour_leaves_nothing_out(old):
    assert {route for route, _ in operations(old.openapi)} - old.routes == set()
    with_json = {command for command, text in old.pages.items() if "--json" in text}
    toured = {re.sub(" (counter|cat).*", "", f"quickthaw {name}") for name in old.documents}
    # The toolkit's tests compare that one.
    assert with_json - toured == {"quickthaw snapshot inspect"}
    declared = re.findall(r"# TYPE (\S+)", old.metrics)
    assert all(re.search(rf"(?m)^{name}", old.metrics) for name in declared)


@pytest.mark.parametrize(
    "kind, was, now, lost",
    [
        ("commands", "--fresh", "--clean", "quickthaw deploy --fresh takes 0 values"),
        ("commands", "default: 512", "default: 256", "quickthaw deploy --memory defaults to 512"),
        ("commands", "elvish, ", "", "quickthaw completions argument 1 accepts elvish"),
        ("commands", "gc [OPTIONS]", "gc --all <A>", "quickthaw gc needs 0 arguments and []"),
        ("commands", "QUICKTHAW_REMOTE=", "R=", "quickthaw list --remote reads QUICKTHAW_REMOTE"),
        ("commands", "JAILER", "JAIL", "quickthaw reads JAILER"),
        ("openapi", "/preload", "/load", "POST /v1/functions/{}/preload"),
        ("openapi", '"boot": {', '"cold": {', "POST /v1/vms requestBody application/json boot"),
        ("json", '"total_ms"', '"ms"', ".invoke --report.total_ms exists"),
        ("json", '"vcpus": 1', '"vcpus": "1"', ".list[].vcpus is a number"),
        ("metrics", "functions gauge", "functions untyped", "quickthaw_functions is of a gauge"),
        ("metrics", "outcome=", "result=", "quickthaw_invocations_total has outcome=ok"),
        ("metrics", "pending_events", "events", "quickthaw_pending_events is of a gauge"),
    ],
)
def test_a_loss_would_be_noticed(old, kind, was, now, lost):
    source, facts = {
        "commands": (old.pages, help_facts),
        "openapi": (old.openapi, openapi_facts),
        "json": (old.documents, json_facts),
        "metrics": (old.metrics, metric_facts),
    }[kind]
    changed = json.loads(json.dumps(source).replace(was, now))
    assert lost in facts(source) - facts(changed)


def test_the_spelling_of_metrics_does_not_matter():
    histogram = (
        '# TYPE h histogram\nh_sum 1\nh_count 1\nh_bucket{le="1"} 1\nh_bucket{le="+Inf"} 1\n'
    )
    plain = f"# TYPE c_total counter\nc_total 1\n{histogram}"
    open_metrics = plain.replace("c_total counter", "c counter").replace('"1"', '"1.0"') + "# EOF\n"
    assert "c_total is of a counter" in metric_facts(plain) == metric_facts(open_metrics)


def test_every_documented_variable_is_still_named():
    manual = "".join(page.read_text() for page in (SOURCE / "docs").glob("*.md"))
    old, new = OLD.binary.read_bytes(), NEW.binary.read_bytes()
    names = {name for name in re.findall(r"QUICKTHAW_[A-Z_]+", manual) if name.encode() in old}
    assert "QUICKTHAW_DEBIAN_MIRROR" in names
    assert {name for name in names if name.encode() not in new} == set()


@pytest.fixture
def closed_port():
    """Ours, and refusing connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.mark.parametrize("name", ["STORE", "CACHE_MIB", "STALENESS", "STORE_TIMEOUT", "ON_DEMAND"])
def test_a_fleets_variable_is_still_read(folder, closed_port, name):
    env = store.variables(closed_port, "unused") | {f"QUICKTHAW_{name}": "nonsense"}
    for build in [OLD, NEW]:
        refused = build.run(folder, "list", env=env, check=False)
        assert refused.returncode == 1 and f"QUICKTHAW_{name} " in refused.stderr


@pytest.mark.parametrize("name, below", [("XDG_DATA_HOME", "."), ("HOME", ".local/share")])
def test_the_default_home_has_not_moved(folder, name, below):
    env = environment(folder)
    env = {key: env[key] for key in env.keys() - {"QUICKTHAW_HOME", "XDG_DATA_HOME"}}
    env[name] = str(folder)
    run(OLD.binary, "run", "--record", "--", "cat", __file__, env=env)
    assert (folder / below / "quickthaw/programs").is_dir()
    assert len(json.loads(run(NEW.binary, "program", "list", "--json", env=env).stdout)) == 1


def test_every_documented_setting_is_accepted(folder, closed_port):
    example = re.search(r"(?s)```toml\n(.*?)```", (SOURCE / "docs/daemon.md").read_text())[1]
    settings = tomllib.loads(re.sub(r"(?m)^# ", "", example))
    assert "keep_alive_mib" in settings
    settings["otlp_endpoint"] = f"http://127.0.0.1:{closed_port}"
    with serve(NEW, new_home(folder), **settings) as daemon:
        assert daemon.ok("GET", "/v1/functions") == []
