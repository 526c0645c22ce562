"""Muon for a network's hidden layers, and Adam for the rest, as one optimiser."""

from collections.abc import Iterable
from typing import Any

import torch

from etlgym.base.errors import InputError


class MuonAndAdam:
    """Both take the same learning rate. It has what Stable-Baselines3 and checkpoints call."""

    def __init__(self, parameters: Iterable[torch.nn.Parameter]) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise InputError(
                f"split-ppo needs torch 2.9 or later, and this is {torch.__version__}."
            )
        hidden: list[torch.nn.Parameter] = []
        others: list[torch.nn.Parameter] = []
        for parameter in parameters:
            is_hidden = parameter.ndim == 2 and min(parameter.shape) > 2
            (hidden if is_hidden else others).append(parameter)
        self._parts: list[torch.optim.Optimizer] = [torch.optim.Adam(others, eps=1e-6, fused=True)]
        if hidden:
            settings: dict[str, Any] = {"momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}
            self._parts.append(torch.optim.Muon(hidden, weight_decay=0.0, **settings))

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for part in self._parts for group in part.param_groups]

    def zero_grad(self) -> None:
        for part in self._parts:
            part.zero_grad()

    def step(self) -> None:
        for part in self._parts:
            part.step()

    def state_dict(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self._parts]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for part, state in zip(self._parts, states, strict=True):
            part.load_state_dict(state)
