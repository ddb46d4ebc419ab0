"""A lockdown that cases trigger, against a vaccination campaign on a fixed day."""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi


def sir(parameters, events):
    """An outbreak with R0 = 3 among 1,000 people."""
    return epi.Model(
        unit="people",
        infected=["I"],
        compartments={"S": 999, "I": 1, "R": 0, "V": 0},
        parameters={"beta": 0.3, "gamma": 0.1, **parameters},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / 1000"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
        },
        events=events,
    )


lockdown = sir(
    {"level": 100},
    {
        "lockdown": {"when": "I > level", "set": {"beta": 0.05}},
        "reopening": {"when": "I < 20 and beta < 0.3", "set": {"beta": 0.3}},
    },
)
campaign = sir({"day": 20}, {"campaign": {"at": "day", "set": {"S": "S / 2", "V": "V + S / 2"}}})

figure, panels = plt.subplots(2, 2, figsize=(10, 5.8), layout="constrained", sharey="row")
cases = (
    (lockdown, "Lockdown above 100 cases", "level", np.linspace(25, 320, 1024)),
    (campaign, "Half of the susceptible vaccinated on day 20", "day", np.linspace(1, 60, 1024)),
)
for (model, title, name, values), (course, choice) in zip(cases, panels.T, strict=True):
    run = epi.simulate(model, np.linspace(0, 220, 1101))
    epi.plot.trajectories(run, "I", ax=course).set(title=title, ylim=(0, 110))
    course.legend(frameon=False, fontsize=9)
    result = epi.sweep(model, {name: values}, [0, 900], ["peak(I)", "final(R)"])
    choice.plot(values, result["final(R)"], color="#D55E00", label="ever infected")
    choice.plot(values, result["peak(I)"], color="#0072B2", label="infected at the peak")
    choice.spines[["top", "right"]].set_visible(False)
panels[1, 0].set(xlabel="Cases that trigger the lockdown", ylabel="People", ylim=(0, 1000))
panels[1, 1].set(xlabel="Day of the campaign")
panels[1, 1].legend(frameon=False, fontsize=9)
figure.savefig("interventions.png", dpi=110)
