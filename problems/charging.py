"""Charging a fleet overnight: each vehicle fills its battery cheaply, and all share one feeder."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

HOURS, CHARGER = 12.0, 7.4  # from six in the evening; and kW
WEAR = 0.002  # the cost of an hour's charging, per kW²


def build(
    seed: int = 0, vehicles: int = 50, slots: int = 24, feeder: float = 3.6
) -> cadmm.Instance:
    """An agent for each vehicle, with its power in each slot. `feeder` is in kW for each vehicle.

    The feeder also supplies the homes. Its price in a slot is what one more kW then would save.
    """
    rng, step = np.random.default_rng([seed, 1]), HOURS / slots
    hour = step * np.arange(slots)
    tariff = 0.15 + 0.1 * np.cos(np.pi * hour / 8)
    homes = vehicles * (0.6 + 1.2 * np.exp(-(((hour - 1) / 2.5) ** 2)))
    arrives, leaves = rng.uniform(0, 3, (vehicles, 1)), rng.uniform(10, HOURS, (vehicles, 1))
    most = CHARGER * ((arrives < hour + step) & (hour < leaves))
    need = rng.uniform(8, 35, vehicles)

    power = cp.Variable((vehicles, slots), bounds=[0, most], name="power")
    cost = step * (power @ tariff + WEAR * cp.sum(power**2, axis=1))
    full = step * cp.sum(power, axis=1) == need
    limit = cp.sum(power, axis=0) <= feeder * vehicles - homes
    problem = cadmm.Problem(None, cost, constraints=[full], coupling=[limit.set_label("feeder")])

    def draw(result: cadmm.Result) -> Any:
        loads = {"homes": homes, "vehicles": result.x.sum(axis=0)}
        names = ["Hours from 18:00", "kW"]
        return cadmm.pictures.schedule(
            np.append(hour, HOURS), loads, feeder * vehicles, result.prices[0], names
        )

    return cadmm.Instance(problem, draw=draw)
