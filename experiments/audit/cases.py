"""A case is a model with one question. Its file is a study, which `jaximp run` takes too."""

import json
import tomllib


def _written(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_written(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_written, value)) + "]"
    return json.dumps(value)


def as_toml(tables):
    return "".join(f"{key} = {_written(value)}\n" for key, value in tables.items() if value)


def write_case(path, tables, question):
    path.write_text(as_toml(tables | {"analysis": [question]}))


def cases_in(study):
    """For each question of a study's tables, or of its file: the model, and that question."""
    study = study if isinstance(study, dict) else tomllib.loads(study.read_text())
    tables = {"parameters": {}, "impulse": []} | study
    return [(tables, question) for question in tables.pop("analysis")]
