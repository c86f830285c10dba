"""Turns an interface into a set of facts. Today's set must hold every fact of the release's."""

import json
import re

from harness import run
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families


def help_pages(binary, *words):
    """By command, with all those below it."""
    text = run(binary, *words, "--help").stdout
    pages = {" ".join([binary.name, *words]): text}
    for command in commands(text):
        pages |= help_pages(binary, *words, command)
    return pages


def section(text, title):
    found = re.search(rf"(?ms)^{title}:\n(.*?)(?=^\S|\Z)", text)
    return found[1] if found else ""


def commands(text):
    return [
        name for name in re.findall(r"(?m)^  (\S+)", section(text, "Commands")) if name != "help"
    ]


def entries(text):
    """Each flag's or argument's head, such as `-h, --help` or `--event <FILE>`, and its text."""
    parts = re.split(r"(?m)^ {2,6}([-<\[]\S*(?: \S+)*)", text)[1:]
    return [
        (head, " ".join(rest.split())) for head, rest in zip(parts[::2], parts[1::2], strict=True)
    ]


def help_facts(pages):
    facts = set()
    for command, text in pages.items():
        facts.add(f"{command} exists")
        usage = re.search(r"(?m)^Usage: (.*)", text)[1]
        required = re.sub(r"\[[^]]*\]", "", usage)
        flags = re.findall(r"--[\w-]+", required)
        facts.add(
            f"{command} needs {required.count('<') - len(flags)} arguments and {sorted(flags)}"
        )
        for number, (head, about) in enumerate(entries(section(text, "Arguments")), 1):
            name = f"{command} argument {number}"
            facts |= {f"{name} exists", *details(name, about)}
            if head.endswith("..."):
                facts.add(f"{name} may be repeated")
        for head, about in entries(section(text, "Options")):
            for flag in re.findall(r"(?<!\S)--?[\w-]+", head):
                name = f"{command} {flag}"
                facts |= {f"{name} takes {head.count('<')} values", *details(name, about)}
        variables = re.findall(r"(?m)^  ([A-Z_, ]+?)(?:  |$)", section(text, "Environment"))
        facts |= {f"{command} reads {name}" for line in variables for name in line.split(", ")}
    return facts


def details(name, about):
    for kind, value in re.findall(r"\[(default|env|possible values): ([^]]*)\]", about):
        if kind == "possible values":
            yield from (f"{name} accepts {each}" for each in value.split(", "))
        elif kind == "env":
            yield f"{name} reads {value.partition('=')[0]}"
        # Prose may be reworded.
        elif not value.startswith("the "):
            yield f"{name} defaults to {value.partition(', ')[0]}"
    # The long form, which clap takes once the values have descriptions.
    listed = about.partition("Possible values:")[2]
    yield from (f"{name} accepts {each}" for each in re.findall(r" - ([\w.-]+)", listed))


def json_facts(value, path=""):
    """Every field, and its type. A null says nothing about the type."""
    kind = "number" if type(value) in (int, float) else type(value).__name__
    facts = {f"{path} exists"} | (set() if value is None else {f"{path} is a {kind}"})
    if isinstance(value, dict):
        facts = facts.union(*(json_facts(each, f"{path}.{key}") for key, each in value.items()))
    if isinstance(value, list):
        facts = facts.union(*(json_facts(each, f"{path}[]") for each in value))
    return facts


def metric_facts(text):
    """Prometheus's format and OpenMetrics spell counters and bounds differently."""
    is_open = text.endswith("# EOF\n")
    parse = (
        openmetrics.text_string_to_metric_families if is_open else text_string_to_metric_families
    )
    facts = set()
    for family in parse(text):
        for sample in family.samples:
            facts.add(f"{sample.name} is of a {family.type}")
            for label, value in sample.labels.items():
                facts.add(f"{sample.name} has {label}={float(value) if label == 'le' else value}")
    return facts


def operations(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield method.upper() + " " + re.sub(r"{[^}]*}", "{}", path), operation


def openapi_facts(document):
    def walk(node, path):
        if isinstance(node, list):
            for each in node:
                yield from walk(each, path)
        elif not isinstance(node, dict):
            yield f"{path} {json.dumps(node)}"
        elif "$ref" in node:
            target = document
            for key in node["$ref"].split("/")[1:]:
                target = target[key]
            yield from walk(target, path)
        else:
            if "in" in node:
                path += f" {node['in']}" + ("" if node["in"] == "path" else f" {node['name']}")
            yield path
            for key, each in node.items():
                if key in ("properties", "responses", "headers", "content"):
                    for name, inner in each.items():
                        yield from walk(inner, f"{path} {name}")
                elif key in ("schema", "allOf", "oneOf"):
                    yield from walk(each, path)
                elif key in ("parameters", "requestBody", "items", "type", "enum", "default"):
                    yield from walk(each, f"{path} {key}")

    return {fact for route, operation in operations(document) for fact in walk(operation, route)}
