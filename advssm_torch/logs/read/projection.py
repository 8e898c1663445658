"""Latitude and longitude as metres north and east.

This is the oblique stereographic projection of the WGS 84 ellipsoid through its conformal sphere (Snyder, Map
Projections: A Working Manual, 1987). It keeps angles, so noise that is the same in all directions stays so, and it has
no seam at the date line or the poles. The ellipsoid is pymap3d's.
"""

import numpy as np
from pymap3d import rcurve
from pymap3d.latitude import conformal2geodetic, geodetic2isometric

_NEAR_POLE = np.pi / 2 - 1e-6  # on it, the scale would be 0 / 0


def _conformal(latitude: np.ndarray) -> np.ndarray:
    """By way of the isometric latitude, which keeps its digits near the poles."""
    return np.arctan(np.sinh(geodetic2isometric(np.ravel(latitude), deg=False))).reshape(np.shape(latitude))


def _on_sphere(positions: np.ndarray) -> np.ndarray:
    latitude, longitude = np.moveaxis(positions, -1, 0)
    conformal = _conformal(latitude)
    ring = np.cos(conformal)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(conformal)], -1)


def _from_sphere(points: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(points, -1, 0)
    conformal = np.arctan2(z, np.hypot(x, y))
    latitude = conformal2geodetic(conformal, deg=False)
    for _ in range(2):  # that series is off by micrometres, which could put a spoofed reading outside its gate
        latitude = latitude + conformal - _conformal(latitude)
    return np.stack([latitude, np.arctan2(y, x)], -1)


class Projection:
    """True to scale in the middle of `positions` (n, 2), which are radians without NaN. The first is at (0, 0)."""

    def __init__(self, positions: np.ndarray) -> None:
        points = _on_sphere(positions)
        middle = _from_sphere(np.median(points, axis=0))  # which a wild fix does not move
        middle[0] = middle[0].clip(-_NEAR_POLE, _NEAR_POLE)
        up, east = _on_sphere(middle), np.array([-np.sin(middle[1]), np.cos(middle[1]), 0])
        self._axes = np.stack([np.cross(up, east), east, up])
        self._diameter = 2 * rcurve.parallel(middle[0], deg=False) / np.hypot(*up[:2])
        self._origin = np.zeros(2)
        self._origin = self.to_metres(positions[0])
        self.scale_error = float(2 / (1 + np.quantile(points @ up, 0.01)) - 1)  # in the track's outer parts

    def to_metres(self, positions: np.ndarray) -> np.ndarray:
        local = _on_sphere(positions) @ self._axes.T
        return self._diameter * local[..., :2] / (1 + local[..., 2:]) - self._origin

    def to_radians(self, metres: np.ndarray) -> np.ndarray:
        plane = (metres + self._origin) / self._diameter
        square = np.square(plane).sum(-1, keepdims=True)
        return _from_sphere(np.concatenate([2 * plane, 1 - square], -1) / (1 + square) @ self._axes)
