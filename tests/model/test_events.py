import pytest

import episim_jax as epi
from tests.builders import sir


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {}}, 'needs one of "at"'),
        ({"at": 1, "when": "I > 1"}, 'needs one of "at"'),
        ({"when": "I > 1", "every": 7}, 'goes with "at"'),
        ({"at": 1, "every": 0}, "must be positive"),
        ({"at": "I"}, "expression of parameters"),
        ({"at": []}, "1 to 1,000 times"),
        ({"at": list(range(1001))}, "1 to 1,000 times"),
        ({"when": "I"}, "must be a condition"),
        ({"when": "I == 100"}, "passes in an instant"),
        ({"at": 1, "set": {"bta": 1}}, 'Did you mean "beta"'),
        ({"at": 1, "set": {"N": 1}}, "no compartment or parameter"),
        ({"at": "1 / beta", "set": {"beta": 1}}, "which an event sets"),
        ({"at": 1, "sets": {}}, 'Did you mean "set"'),
    ],
)
def test_a_bad_event_is_refused(event, message):
    with pytest.raises(epi.ModelError, match=message):
        sir(events={"change": event})


def test_a_caputo_model_has_no_events():
    with pytest.raises(epi.ModelError, match="Caputo order cannot have"):
        sir(order=0.9, events={"change": {"at": 1, "set": {"S": 0}}})


def test_events_are_saved_and_survive_a_change_of_structure(tmp_path):
    events = {
        "campaign": {
            "at": ["2020-02-01", 70],
            "every": 365,
            "until": 900,
            "set": {"S[a]": "S[a] / 2"},
        },
        "lockdown": {"when": "sum(I) > 100", "once": True, "at_start": True, "set": {"beta": 0.05}},
    }
    model = sir(start="2020-01-01", strata={"place": ["a", "b"]}, events=events)
    epi.save(model, tmp_path / "model.toml")
    assert epi.load(tmp_path / "model.toml").structure.events == model.structure.events
    assert model.replace(gamma=[0.1, 0.2]).structure.events == model.structure.events
    assert [event.name for event in model.structure.events] == list(events)
