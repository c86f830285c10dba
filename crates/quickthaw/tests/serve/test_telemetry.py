"""Metrics, traces, logs and the status page."""

import base64
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from browser import chromium
from google.protobuf.json_format import ParseDict
from harness import TOKEN
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

GAUGES = """functions running_invocations queued_invocations pending_events warm_vms warm_bytes
spare_vmms resident_bytes""".split()
# The public metrics, each with its type and its labels.
METRICS = {name: ("gauge", set()) for name in GAUGES} | {
    "profile_refreshes": ("counter", set()),
    "refused_requests": ("counter", set()),
    "invocations": ("counter", {"function", "outcome"}),
    "invocation_seconds": ("histogram", {"function", "start", "le"}),
    "restore_phase_seconds": ("histogram", {"phase", "le"}),
}
BUCKETS = "0.001 0.0025 0.005 0.01 0.025 0.05 0.1 0.25 0.5 1 5 30 +Inf".split()


def check_public_metrics(response):
    assert response.headers["Content-Type"] == "text/plain; version=0.0.4; charset=utf-8"
    families = {
        family.name.removeprefix("quickthaw_"): family
        for family in text_string_to_metric_families(response.text)
    }
    assert METRICS == {
        name: (family.type, {label for sample in family.samples for label in sample.labels})
        for name, family in families.items()
    }
    for name in ["invocation_seconds", "restore_phase_seconds"]:
        bounds = [sample.labels["le"] for sample in families[name].samples if "le" in sample.labels]
        assert list(dict.fromkeys(bounds)) == BUCKETS
    # Unlike the parser above, a Prometheus server finds a counter's type only by its whole name.
    assert "# TYPE quickthaw_invocations_total counter\n" in response.text


def test_metrics_and_logs(daemon):
    forged = 'one\n{"message": "forged"}'
    for event in [{"say": forged}, {}, {"fail": "no"}]:
        daemon.invoke(event)
    daemon.call("GET", "/", "wrong")
    check_public_metrics(daemon.call("GET", "/metrics"))
    assert daemon.metric("invocations_total", function="worker", outcome="ok") == 2
    assert daemon.metric("invocations_total", function="worker", outcome="error") == 1
    assert daemon.metric("invocation_seconds_bucket", start="warm", le="30") == 2
    assert daemon.metric("restore_phase_seconds_count", phase="load") == 1
    assert (daemon.metric("functions"), daemon.metric("refused_requests_total")) == (2, 1)

    first, _, failed = daemon.logged("invoked")
    assert (first["function"], first["start"], first["log"]) == ("worker", "restore", forged + "\n")
    assert failed["error"] == "ValueError: no" and not daemon.logged("forged")
    assert daemon.ok("GET", "/v1/functions/worker/logs")[0]["request_id"] == first["request_id"]
    assert daemon.ok("GET", "/v1/functions/single/logs") == []
    daemon.ok("DELETE", "/v1/functions/worker")
    assert daemon.metric("invocations_total") == 0


def test_a_restore_is_traced_phase_by_phase(serve):
    spans = []

    def ids_in_base64(fields):
        """The one way in which OTLP's JSON differs from protobuf's."""
        return {
            key: base64.b64encode(bytes.fromhex(value)).decode() if key.endswith("Id") else value
            for key, value in fields.items()
        }

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["Content-Type"]) == ("/v1/traces", "application/json")
            body = self.rfile.read(int(self.headers["Content-Length"]))
            document = json.loads(body, object_hook=ids_in_base64)
            request = ParseDict(document, ExportTraceServiceRequest())
            spans.extend(request.resource_spans[0].scope_spans[0].spans)
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Collector) as collector:
        threading.Thread(target=collector.serve_forever, daemon=True).start()
        daemon = serve(otlp_endpoint=f"http://127.0.0.1:{collector.server_port}")
        daemon.invoke({}, headers={"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01"})
        daemon.invoke({}, headers={"traceparent": f"00-{'ef' * 16}-{'cd' * 8}-00"})
        daemon.stop()
        collector.shutdown()
    root, *phases = spans
    assert (root.name, root.parent_span_id.hex()) == ("worker", "cd" * 8)
    assert {span.trace_id.hex() for span in spans} == {"ab" * 16}
    assert [s.name for s in phases] == "queue check vmm load connect execute prefetch".split()
    for span in phases:
        assert span.parent_span_id == root.span_id
        assert root.start_time_unix_nano <= span.start_time_unix_nano
        assert span.start_time_unix_nano <= span.end_time_unix_nano <= root.end_time_unix_nano


def test_the_status_page_in_a_browser(daemon):
    for event in [{}, {}, {"fail": "no"}]:
        daemon.invoke(event)
    with chromium() as browser:
        page = browser.new_page(http_credentials={"username": "anyone", "password": TOKEN})
        problems = []
        page.on("console", lambda message: problems.append(message.text))
        page.goto(daemon.url)
        if screenshot := os.environ.get("QUICKTHAW_TEST_SCREENSHOT"):
            page.screenshot(path=screenshot)
        single, worker = (
            row.locator("td").all_inner_texts() for row in page.locator("tbody tr").all()
        )
        assert single == ["single", "1", "0", "0"] + ["0", "", ""] * 3
        assert worker[:4] == ["worker", "1", "1", "1"] and worker[4::3] == ["2", "1", "0"]
        assert 0 < float(worker[5]) <= float(worker[6]) and float(worker[8]) > 0
        page.get_by_role("link", name="worker").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("worker, version 1")
        expect(page.locator("svg").first).to_be_visible()
        assert problems == []
