"""What the examples share: a size flag, simulated data, and a place for figures."""

import sys
from pathlib import Path

import pymc as pm

#: `--small` asks for a quick, rough run.
SMALL = "--small" in sys.argv


def simulate(model, truth, seed):
    """Draw the model's last variable, its SDE, with its parameters set to the truth."""
    values = {name: model[name].type.filter(value) for name, value in truth.items()}
    return pm.draw(pm.do(model, values)[model.basic_RVs[-1].name], random_seed=seed)


def save(figure, name):
    path = Path("output") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")
