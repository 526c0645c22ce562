"""Checkpoints: scoring one, keeping the best, and saving what a run needs to resume."""

import dataclasses
import pickle
import time
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from etlgym.base.errors import InputError
from etlgym.base.files import check_format, replacing
from etlgym.policies.network import NetworkPolicy
from etlgym.policies.torch_models import Layout, to_network
from etlgym.rl.curves import Curve, write_curve
from etlgym.rl.environments import CLIP, Normalisation, as_bits
from etlgym.rl.recipe import Recipe
from etlgym.rl.run import Run
from etlgym.rl.scoring import Scorer, overall

#: Format 1 differs only in how its identity was made.
FORMAT = 2


def _belongs_to(saved: dict[str, Any], run: Run) -> bool:
    if saved["format"] > 1:
        return bool(saved["identity"] == run.identity)
    # That identity hashed the options of its day. The weights beside it state the recipe.
    recipe = Recipe(**NetworkPolicy.load(run.folder / "best.npz").provenance["recipe"])
    names = [name for name in saved["curve"][0] if name not in ("steps", "seconds", "score")]
    return recipe.settings == run.recipe.settings and names == [task.name for task in run.tasks]


class Checkpoints(BaseCallback):
    """Scores the greedy policy on tuning seeds, exports the best, and saves the run."""

    def __init__(self, run: Run, scorer: Scorer, normalise: Normalisation) -> None:
        super().__init__()
        self._run, self._scorer, self._normalise = run, scorer, normalise
        self._began = time.monotonic()
        self.curve: Curve = []

    def restore(self, model: Any) -> bool:
        """Continue from the folder's checkpoint, if any. Only tensors and numbers are read."""
        path = self._run.folder / "checkpoint.pt"
        if not path.exists():
            return False
        try:
            saved = torch.load(path, weights_only=True)
        except (RuntimeError, EOFError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it to train this seed again.") from None
        check_format(path, "checkpoint", saved, FORMAT)
        if not _belongs_to(saved, self._run):
            raise InputError(f"{path} comes from another recipe or task. Choose another --out.")
        model.policy.load_state_dict(saved["policy"])
        model.policy.optimizer.load_state_dict(saved["optimiser"])
        self.curve = saved["curve"]
        model.num_timesteps = int(self.curve[-1]["steps"])
        self._began -= self.curve[-1]["seconds"]
        return True

    def _ratios(self, model: Any) -> dict[str, float]:
        def choose(observations: np.ndarray) -> np.ndarray:
            seen = self._normalise(observations)
            return as_bits(model.policy.predict(seen, deterministic=True)[0])

        return self._scorer.ratios(choose)

    def save(self, model: Any) -> None:
        run, steps, ratios = self._run, model.num_timesteps, self._ratios(model)
        score = overall(ratios)
        if all(score < row["score"] for row in self.curve):
            about = {"recipe": dataclasses.asdict(run.recipe), "seed": run.seed, "steps": steps}
            scale = self._normalise
            network = to_network(model, scale.mean, scale.std, CLIP, about, Layout(scale.features))
            network.save(run.folder / "best.npz")
        seconds = time.monotonic() - self._began
        self.curve.append({"steps": steps, "seconds": seconds, "score": score, **ratios})
        saved = {
            "kind": "checkpoint",
            "format": FORMAT,
            "identity": run.identity,
            "curve": self.curve,
            "policy": model.policy.state_dict(),
            "optimiser": model.policy.optimizer.state_dict(),
        }
        with replacing(run.folder / "checkpoint.pt") as temporary:
            torch.save(saved, temporary)
        write_curve(run.folder / "curve.csv", {run.seed: self.curve})

    def _on_rollout_start(self) -> None:
        every = self._run.recipe.evaluate_every
        if not self.curve or self.model.num_timesteps // every > self.curve[-1]["steps"] // every:
            self.save(self.model)
            self.logger.record("tuning/score", self.curve[-1]["score"])
            self.logger.dump(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True
