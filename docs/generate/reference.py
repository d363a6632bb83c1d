"""Writes docs/reference/generated from the code: python docs/generate/reference.py [FOLDER]"""

import ast
import dataclasses
import inspect
import itertools
import re
import sys
import tempfile
from enum import EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import typer
import yaml
from prometheus_client.parser import text_string_to_metric_families

import kinewave
import kinewave_replay
from kinewave.api import limits as request_limits
from kinewave.cli import build_app
from kinewave.road.network import Settings
from kinewave.road.settings import RANGES
from kinewave.stream.settings import ServiceSettings
from kinewave.tables import limits as file_limits

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "tests"))

from support.api import running, small_site, traffic  # noqa: E402

UNITS = {
    "BYTES": ((2**30, "GiB"), (2**20, "MiB"), (1, "bytes")),
    "S": ((86_400, "days"), (3600, "hours"), (1, "s")),
}


def line(text):
    return " ".join((text or "").split())


def table(heads, rows):
    cells = [heads, ["---"] * len(heads), *rows]
    return "\n".join(
        "| " + " | ".join(line(x).replace("|", "\\|") for x in row) + " |" for row in cells
    )


def code(value):
    if value is None or value in ("", [], ()):
        return ""
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def commands(command=None, name="kinewave"):
    command = command or typer.main.get_command(build_app())
    if name == "kinewave":
        yield "# Commands\n\n`--help` shows the same. Bad input ends a command with status 2."
    if hasattr(command, "commands"):
        for word, each in sorted(command.commands.items()):
            yield from commands(each, f"{name} {word}")
        return
    rows = []
    for x in command.params:
        kind = x.type_descriptor.annotation
        choices = "|".join(
            [y.value for y in kind]
            if isinstance(kind, EnumType)
            else get_args(kind) * (get_origin(kind) is Literal)
        )
        value = "" if getattr(x, "is_flag", False) else x.metavar or choices or "NUMBER"
        words = f"{x.opts[0]} {value}".strip() if x.opts[0].startswith("-") else value
        default = "required" if x.required else code(None if x.default is False else x.default)
        rows.append([code(words), default, x.help])
    yield f"## {name}\n\n{inspect.cleandoc(command.help)}"
    yield table(["Argument", "Default", "Meaning"], rows)


def meanings(kind):
    """The text under each field of a class."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    return {
        field.target.id: text.value.value
        for field, text in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def allowed(hint, lowest=None, highest=None):
    if get_origin(hint) is Literal:
        return ", ".join(map(code, get_args(hint)))
    if lowest is None:
        return ""
    return f"from {lowest:,}" if highest is None else f"{lowest:,} to {highest:,}"


def settings():
    heads, hints, said = (
        ["Setting", "Default", "Values", "Meaning"],
        get_type_hints(Settings),
        meanings(Settings),
    )
    yield "# Settings\n\n## The site\n\nThese stand in `site.toml`."
    yield table(
        heads,
        [
            [
                code(x.name),
                code(x.default),
                allowed(hints[x.name], *RANGES.get(x.name, ())),
                said[x.name],
            ]
            for x in dataclasses.fields(Settings)
        ],
    )
    rows, said = [], meanings(ServiceSettings)
    for name, field in ServiceSettings.model_fields.items():
        bounds = [
            getattr(x, end) for x in field.metadata for end in ("ge", "le") if hasattr(x, end)
        ]
        bounds = bounds if any(hasattr(x, "ge") for x in field.metadata) else []
        default = "" if field.default_factory else code(field.default)
        rows.append([code(name), default, allowed(field.annotation, *bounds), said[name]])
    yield f"## The service\n\n{inspect.getdoc(ServiceSettings)}"
    yield table(heads, rows)


def metrics(exposed):
    yield (
        "# Metrics\n\nMetrics about the traffic, the input and the steps come from the store. They "
        "are the same on every API replica, so combine them with `max`, and never with `sum`."
    )
    rows = []
    for family in sorted(text_string_to_metric_families(exposed), key=lambda x: x.name):
        if family.name.startswith("kinewave_") and not family.name.endswith("_created"):
            name = family.name + "_total" * (family.type == "counter")
            labels = sorted({x for sample in family.samples for x in sample.labels} - {"le"})
            rows.append(
                [code(name), family.type, ", ".join(map(code, labels)), family.documentation]
            )
    yield table(["Metric", "Kind", "Labels", "Meaning"], rows)
    yield "## Alert rules\n\n[On call](../../how-to/on-call.md) says what to do about each."
    rules = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"][0]["rules"]
    yield table(
        ["Alert", "Severity", "Meaning"],
        [
            [
                code(x["alert"]),
                x["labels"]["severity"],
                re.sub("{{.*?}}", "…", x["annotations"]["summary"]),
            ]
            for x in rules
        ],
    )


def kind_of(schema):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(map(kind_of, choices))
    if "enum" in schema or "const" in schema:
        return ", ".join(map(code, schema.get("enum") or [schema["const"]]))
    if "items" in schema:
        return f"list of {kind_of(schema['items'])}"
    kind = schema.get("format") or schema.get("type", "any")
    if "minimum" in schema and "maximum" in schema:
        return f"{kind} from {schema['minimum']:,.0f} to {schema['maximum']:,.0f}"
    return kind


def http(document):
    yield f"# HTTP API\n\n{document['info']['description']}\n\n## Routes"
    for path, operations in document["paths"].items():
        for method, x in operations.items():
            yield f"### {method.upper()} {path}\n\n{x['description']}"
            answers = [y for status, y in x["responses"].items() if status.startswith("2")]
            for word, part in (("Takes", x.get("requestBody", {})), ("Gives", answers[0])):
                if schema := part.get("content", {}).get("application/json", {}).get("schema"):
                    yield f"{word} {kind_of(schema)}."
            if query := [y for y in x.get("parameters", ()) if y["in"] != "path"]:
                rows = [
                    [
                        code(y["name"]),
                        kind_of(y["schema"]).removesuffix(" or null"),
                        y.get("description"),
                    ]
                    for y in query
                ]
                yield table(["Parameter", "Type", "Meaning"], rows)
    yield "## Objects"
    for name, x in sorted(document["components"]["schemas"].items()):
        yield f"### {name}\n\n{x.get('description', '')}".strip()
        fields = x.get("properties", {}).items()
        yield table(
            ["Field", "Type", "Meaning"],
            [[code(y), kind_of(z), z.get("description")] for y, z in fields],
        )


def call_of(name, function):
    signature = inspect.signature(function)
    plain = [
        x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"
    ]
    return code(f"{name}{inspect.Signature(plain)}")


def python():
    yield "# Python\n\nThese names are public and typed. All modules are private."
    for package in (kinewave, kinewave_replay):
        for name in package.__all__:
            if not callable(found := getattr(package, name)):
                continue
            yield f"## {package.__name__}.{name}"
            if inspect.isfunction(found) or name == "Client":
                yield call_of(name, found)
            yield inspect.getdoc(found)
            if name == "Client":
                *parts, base, _ = found.__mro__
                members = (x for part in (base, *parts) for x in vars(part).items())
                methods = [x for x in members if inspect.isfunction(x[1]) and x[0][0] != "_"]
                yield table(["Method", "Meaning"], [[call_of(*x), x[1].__doc__] for x in methods])


def limits():
    yield "# Limits"
    for title, module in (("Requests", request_limits), ("Files", file_limits)):
        rows = []
        for name, meaning in re.findall(r"(?m)^([A-Z_]+) = .*  # (.*)", inspect.getsource(module)):
            value = getattr(module, name)
            fitting = (x for x in UNITS.get(name.rpartition("_")[2], ()) if value % x[0] == 0)
            size, unit = next(fitting, (1, ""))
            rows.append([meaning, f"{value // size:,} {unit}"])
        yield f"## {title}\n\n{inspect.getdoc(module)}"
        yield table(["What", "At most"], rows)


def main():
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs/reference/generated"
    site = small_site()
    with tempfile.TemporaryDirectory() as data, running(site, Path(data)) as api:
        api.feed(traffic(site, 1, 12))  # so that every metric has a sample
        served = {
            "metrics": metrics(api.get("/metrics").text),
            "http": http(api.json("/openapi.json")),
        }
    pages = {x.__name__: x() for x in (commands, settings, python, limits)} | served
    for name, parts in pages.items():
        text = "\n\n".join(
            ["<!-- Written by `make reference`. Change the code, not this page. -->", *parts]
        )
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
