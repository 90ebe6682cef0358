"""The JSON schema from which Prefect draws a run form, and against which its server checks parameters."""

import json

import jsonschema
import pytest

from nmfprep.options.method import Method
from nmfprep.options.reading import Reading


def test_every_field_of_every_run_form_is_typed_described_and_can_be_changed():
    from flows.inbox import unmix_cube, unmix_inbox
    from flows.scene import unmix_scene
    from flows.sweep import sweep_scene

    for flow in (unmix_scene, unmix_inbox, unmix_cube, sweep_scene):
        groups = flow.parameters.definitions
        fields = [item for group in groups.values() for item in group["properties"].items()]
        for name, field in [*flow.parameters.properties.items(), *fields]:
            field = groups.get(field.get("$ref", "").rpartition("/")[2], field)
            assert field.get("description") and {"type", "anyOf"} & set(field), (flow.name, name)
            assert '"const"' not in json.dumps(field), (flow.name, name)


def test_a_number_is_offered_only_where_it_can_be_right():
    fields = Reading.model_json_schema()["properties"]
    offered = {name: [kind["type"] for kind in field.get("anyOf", ())] for name, field in fields.items()}
    assert offered["window"] == offered["drop_wavelengths"] == ["string", "null"]
    assert offered["drop_bands"] == ["string", "integer", "null"]
    assert offered["nodata"] == ["string", "number", "null"]


@pytest.mark.parametrize(
    ("group", "values"),
    [
        (Method, {"rank": "auto", "epsilon": 0.01}),
        (Method, {"rank": 3, "epsilon": "auto", "subset": [0, 2]}),
        (Reading, {"nodata": -9999.5, "drop_bands": 3, "window": "0:5,0:5"}),
    ],
)
def test_the_server_takes_what_the_flow_takes(group, values):
    group(**values)
    jsonschema.validate(values, group.model_json_schema())
