"""A trained trigger controls a pendulum that scipy integrates. No etlgym simulator is in the loop.

The node knows the pendulum's inertia. It learns gravity and friction from finite differences.
"""

import numpy as np
from scipy.integrate import solve_ivp

import etlgym

INERTIA, WEIGHT_TORQUE, DAMPING = 0.3, 4.0, 0.2


def pendulum(time, state, torque):
    angle, speed = state
    return speed, (torque - WEIGHT_TORQUE * np.sin(angle) - DAMPING * speed) / INERTIA


node = etlgym.Node("Pendulum-v0", "ppo-general")
state, torque = node.initial_state, 0.0
for _ in range(node.task.ticks):
    command = node.step(state, mass=[[INERTIA]])
    if command is not None:  # otherwise the actuator holds the last one
        torque = command[0, 0]
    state = solve_ivp(pendulum, (0, node.task.tick), state, args=(torque,), rtol=1e-8).y[:, -1]

info = node.info
print(f"{info['sends']} sends and {info['updates']} updates in {info['tick'] + 1} ticks")
print(f"final tracking error {info['tracking_error']:.4f}")
