"""Latitude and longitude as metres north and east.

This is the oblique stereographic projection of the WGS 84 ellipsoid through its conformal sphere (Snyder, Map
Projections: A Working Manual, 1987). It keeps angles, so noise that is the same in all directions stays so, and it has
no seam at the date line or the poles.
"""

import numpy as np

_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_ECCENTRICITY = (_FLATTENING * (2 - _FLATTENING)) ** 0.5


def _shifted(latitude: np.ndarray, by: np.ndarray, sign: int) -> np.ndarray:
    stretch = np.arcsinh(np.tan(latitude)) + sign * _ECCENTRICITY * np.arctanh(_ECCENTRICITY * np.sin(by))
    return np.arctan(np.sinh(stretch))


def _on_sphere(positions: np.ndarray) -> np.ndarray:
    latitude, longitude = np.moveaxis(positions, -1, 0)
    conformal = _shifted(latitude, latitude, -1)
    ring = np.cos(conformal)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(conformal)], -1)


def _from_sphere(points: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(points, -1, 0)
    latitude = conformal = np.arctan2(z, np.hypot(x, y))
    for _ in range(7):  # each round gains two digits
        latitude = _shifted(conformal, latitude, 1)
    return np.stack([latitude, np.arctan2(y, x)], -1)


class Projection:
    """True to scale in the middle of `positions` (n, 2), which are radians without NaN. The first is at (0, 0)."""

    def __init__(self, positions: np.ndarray) -> None:
        points = _on_sphere(positions)
        middle = _from_sphere(np.median(points, axis=0))  # a lost fix, often written as 0, 0, must not move it
        up, east = _on_sphere(middle), np.array([-np.sin(middle[1]), np.cos(middle[1]), 0])
        self._axes = np.stack([np.cross(up, east), east, up])
        parallel = np.cos(middle[0]) / np.sqrt(1 - (_ECCENTRICITY * np.sin(middle[0])) ** 2)
        self._diameter = 2 * _RADIUS * parallel / np.hypot(*up[:2])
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
