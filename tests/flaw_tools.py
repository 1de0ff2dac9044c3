"""Scans of discs and balls in closed form, which owe nothing to the package's projectors."""

import warnings

import astra
import numpy as np

import astra_ep
from astra_ep.geometry import operator_for

SIZE, VIEWS = 48, 30
ANGLES = np.arange(VIEWS) * np.pi / VIEWS
DISCS = [(-7, 3, 10, 1.0), (9, -6, 7, 0.7), (-9, 5, 3, -0.6), (6, 11, 4, 0.5)]  # x, y, r, value
NOISE = 0.1


def chords(discs=DISCS, angles=ANGLES, shifts=0.0, columns=SIZE):
    """Return the line integrals, with each view's shadow moved by so many columns."""
    places = (np.arange(4 * columns) + 0.5) / 4 - columns / 2 - np.reshape(shifts, (-1, 1))
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    parts = (
        2 * v * np.sqrt((r**2 - (places - x * cos - y * sin) ** 2).clip(0)) for x, y, r, v in discs
    )
    return sum(parts).reshape(len(angles), columns, 4).mean(2)


def picture(discs=DISCS, size=SIZE):
    y, x = (np.mgrid[: 4 * size, : 4 * size] + 0.5) / 4 - size / 2
    fine = sum(v * (np.hypot(x - a, -y - b) < r) for a, b, r, v in discs)
    return fine.reshape(size, 4, size, 4).mean((1, 3))


def noisy(data, std=NOISE):
    return np.random.default_rng(0).normal(data, std)


def flat_operator(angles=ANGLES, grid=SIZE, columns=SIZE, pitch=1):
    views = astra.create_proj_geom("parallel", pitch, columns, angles)
    return operator_for(views, astra.create_vol_geom(*np.broadcast_to(grid, 2).tolist()))


def run(data, operator=None, **options):
    """Return the result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        operator = flat_operator() if operator is None else operator
        result = astra_ep.reconstruct(data, operator, threads=1, **options)
    return result, [str(each.message) for each in said]


def decibels(result, truth=None):
    return -10 * np.log10(np.mean((result.mean - (picture() if truth is None else truth)) ** 2))


def jitter(size, angles=ANGLES):
    """Return shifts that no translation of the object gives, and no offset of the axis."""
    shifts = np.random.default_rng(1).normal(0, size, len(angles))
    others = np.c_[np.cos(angles), np.sin(angles), np.ones(len(angles))]
    return shifts - others @ np.linalg.lstsq(others, shifts, rcond=None)[0]


BALLS = [(-4, 2, -5, 6.5, 1.0), (5, -3, 4, 5, 0.7), (0, 5, 7, 3, 1.2), (-4, 2, -6, 2.5, -0.7)]


def frames(shifts=(0, 0), roll=0.0, angles=ANGLES, size=32):
    """Return (rows, views, columns) of balls, on a detector that is rolled and then shifted."""
    pixels = (np.arange(2 * size) + 0.5) / 2 - size / 2
    rows, columns = pixels[:, None, None], pixels
    down, along = np.broadcast_to(shifts, (len(angles), 2)).T[..., None]
    z = rows * np.cos(roll) + columns * np.sin(roll) - down
    u = columns * np.cos(roll) - rows * np.sin(roll) - along
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    parts = (
        2 * v * np.sqrt((r**2 - (z - c) ** 2 - (u - a * cos - b * sin) ** 2).clip(0))
        for a, b, c, r, v in BALLS
    )
    return sum(parts).reshape(size, 2, len(angles), size, 2).mean((1, 4))


def solid_operator(angles=ANGLES, size=32):
    views = astra.create_proj_geom("parallel3d", 1, 1, size, size, angles)
    return operator_for(views, astra.create_vol_geom(size, size, size))
