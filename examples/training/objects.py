"""Random 3D objects. Nothing here is measured.

Lengths are in voxels of the reconstruction; the objects are drawn on a grid twice as fine. Most
solids are made from a signed distance, negative inside, so that their surfaces are antialiased.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, ndimage, spatial
from scipy.spatial.transform import Rotation

Rng = np.random.Generator
ZOOM = 2


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drawn(rng: Rng, chances: dict) -> Any:
    """Return one of the keys, with the chance that it maps to."""
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


class Studio:
    """Draws on the fine grid of a volume whose slices are `thickness` times a pixel apart."""

    def __init__(
        self, rng: Rng, shape: tuple[int, int, int], thickness: float, sharp: bool
    ) -> None:
        self.hardness = 1e3 if sharp else 1.0  # of a surface, over that of an antialiased one
        self.rng, self.shape = rng, tuple(ZOOM * n for n in shape)
        self.steps = np.array([thickness, 1, 1]) / ZOOM
        self.half = self.steps * self.shape / 2
        self.width = float(shape[2])
        axes = (
            (np.arange(n) - (n - 1) / 2) * h for n, h in zip(self.shape, self.steps, strict=True)
        )
        self.place = [axis.astype(np.float32) for axis in np.ix_(*axes)]
        self.frame = self.orientation(0.55)  # of the parts that are aligned with each other
        self.grain = self.frame[rng.choice([0, 0, 1, 2])]  # along which fields are stretched
        grey = rng.uniform(0.05, 1, rng.choice([1, 1, 2, 3, 5, 30])) ** rng.choice([1, 2])
        self.palette = grey / grey.max()

    def orientation(self, upright: float) -> np.ndarray:
        """Rows are axes. With the chance `upright` the first is z, or nearly."""
        rng = self.rng
        if rng.random() > upright:
            return Rotation.random(random_state=rng).as_matrix()
        spin = rng.uniform(0, np.pi) * (rng.random() < 0.65)
        lean = rng.normal(size=3) * rng.choice([0, 0.01, 0.03, 0.15])
        return (Rotation.from_rotvec([spin, 0, 0]) * Rotation.from_rotvec(lean)).as_matrix()

    def coordinates(self, frame, centre=(0, 0, 0), window=(slice(None),) * 3) -> list[np.ndarray]:
        parts = [
            p[(slice(None),) * k + (window[k],)] - float(centre[k])
            for k, p in enumerate(self.place)
        ]
        return [a * parts[0] + b * parts[1] + c * parts[2] for a, b, c in frame.tolist()]

    def somewhere(self, share: float = 0.9) -> np.ndarray:
        return self.rng.uniform(-share, share, 3) * (np.add(self.half, [4, 0, 0]))

    def field(self, feature: float, roughness: float, stretch: float = 1) -> np.ndarray:
        """A unit Gaussian field, flat in spectrum up to `feature` and a power law beyond."""
        shape = (self.shape[0] + 8, *self.shape[1:])  # so that the ends are not each other's sequel
        waves = [fft.fftfreq(n, h) for n, h in zip(shape, self.steps, strict=True)]
        f = [each.astype(np.float32) for each in np.ix_(*waves[:2], waves[2][: shape[2] // 2 + 1])]
        along = sum(a * each for a, each in zip(self.grain.tolist(), f, strict=True))
        squared = (f[0] ** 2 + f[1] ** 2 + f[2] ** 2 + (stretch**2 - 1) * along**2).clip(0)
        noise = self.rng.standard_normal((*squared.shape, 2), np.float32).view(np.complex64)[..., 0]
        noise[0, 0, 0] = 0
        values = fft.irfftn(noise * (1 + squared * feature**2) ** (-float(roughness) / 2), shape)[
            :-8
        ]
        return (values - values.mean()) / values.std()

    def stretch(self) -> float:
        return float(self.rng.choice([1, 1, 1, 1.5, 2.5, 6, 0.5, 0.3]))

    def fill(self, distance: np.ndarray) -> np.ndarray:
        return (0.5 - distance * (ZOOM * self.hardness)).clip(0, 1)

    def below(self, height: np.ndarray, level: float) -> np.ndarray:
        """The share of each fine voxel where a smooth function is below a level."""
        slope = np.sqrt(sum(np.square(each) for each in np.gradient(height)))
        return (0.5 - (height - float(level)) * self.hardness / (slope + 1e-9)).clip(0, 1)

    def stamp(self, image, kind, sizes, value, frame, centre, wall=0.0) -> None:
        """Draw a box, cylinder or ellipsoid of these half sides, or only its wall."""
        reach = abs(frame).T @ sizes + 1
        low, high = ((centre + sign * reach + self.half) / self.steps for sign in (-1, 1))
        window = tuple(
            slice(max(int(a), 0), max(int(b) + 1, 0)) for a, b in zip(low, high, strict=True)
        )
        if not image[window].size:
            return
        (u, v, w), (a, b, c) = self.coordinates(frame, centre, window), map(float, sizes)
        if kind == "ellipsoid":
            gauge = np.sqrt((u / a) ** 2 + (v / b) ** 2 + (w / c) ** 2) + 1e-6
            distance = (
                gauge
                * (gauge - 1)
                / (np.sqrt((u / a**2) ** 2 + (v / b**2) ** 2 + (w / c**2) ** 2) + 1e-9)
            )
        elif kind == "cylinder":
            distance = np.maximum(np.sqrt(v * v + w * w * (b / c) ** 2) - b, abs(u) - a)
        else:
            corner = float(self.rng.choice([0.01, 0.01, 0.3, 0.7])) * min(b, c)
            distance = np.maximum(_rounded([v, w], b, c, corner), abs(u) - a)
        if wall:
            distance = abs(distance + wall / 2) - wall / 2
        image[window] += self.fill(distance) * (value - image[window])

    def blank(self, value: float = 0) -> np.ndarray:
        return np.full(self.shape, value, np.float32)

    def machined(self) -> np.ndarray:
        """Blocks, tubes, plates and bores, most of them aligned with each other."""
        rng, image = self.rng, self.blank(self.rng.choice([0, 0, self.palette[0]]))
        radii = [
            log_uniform(rng, 1.5, 0.45 * self.width) for _ in range(int(log_uniform(rng, 6, 50)))
        ]
        for rank, radius in enumerate(sorted(radii, reverse=True)):
            frame = self.frame[rng.permutation(3)] if rng.random() < 0.4 else self.frame
            frame = self.orientation(0.5) if rng.random() < 0.15 else frame
            kind = rng.choice(["cylinder", "box", "ellipsoid"], p=[0.45, 0.45, 0.1])
            sizes = radius * np.array([log_uniform(rng, 0.5, 8), 1, 1])
            if kind != "cylinder":
                sizes[2] = max(0.6, radius / log_uniform(rng, 1, rng.choice([2, 12])))
            wall = log_uniform(rng, 0.8, 6) * (rng.random() < 0.3)
            value = rng.choice(self.palette) * (rank < 2 or wall > 0 or rng.random() < 0.5)
            centre = self.somewhere(0.8 - radius / self.width)
            if wall and rng.random() < 0.6:
                self.stamp(image, kind, sizes, 0, frame, centre)
            self.stamp(image, kind, sizes, value, frame, centre, wall)
        return image

    def particles(self) -> np.ndarray:
        """Grains, pores, flakes or fibres of about one size."""
        rng = self.rng
        matrix = rng.choice([0, 0, 1, rng.uniform(0.2, 0.8)])
        image, radius = self.blank(matrix), log_uniform(rng, 1, 9)
        kind = rng.choice(["ellipsoid", "ellipsoid", "box", "cylinder"])
        length = log_uniform(rng, 4, 30) if kind == "cylinder" else rng.choice([1, 1, 1, 0.3, 2])
        aligned, scatter = rng.random() < 0.35, rng.uniform(0.1, 0.5)
        count = log_uniform(rng, 0.03, 0.7) * self.half.prod() * 1.5 / (radius**3 * length)
        for _ in range(int(np.clip(count, 4, 300))):
            sizes = radius * np.exp(rng.normal(0, scatter) + rng.normal(0, 0.2, 3)) * [length, 1, 1]
            lean = Rotation.from_rotvec(rng.normal(0, 0.1 if aligned else 3, 3)).as_matrix()
            value = rng.choice(self.palette) if matrix < 1 else 1 - rng.choice(self.palette)
            self.stamp(image, kind, sizes.clip(0.5), value, lean @ self.frame, self.somewhere(1))
        return image

    def sponge(self) -> np.ndarray:
        """A porous solid, sheets, or a network of struts."""
        rng, stretch = self.rng, self.stretch()
        feature = log_uniform(rng, 5, 32) / min(stretch, 1)
        first = self.field(feature, rng.choice([6, 8, 12]), stretch)
        kind = rng.choice(["solid", "solid", "sheets", "struts", "perforated"])
        if kind == "solid":
            return self.below(first, rng.uniform(-1.1, 0.7))
        if kind == "sheets":
            return self.below(abs(first - float(rng.uniform(0, 1))), rng.uniform(0.12, 0.5))
        second = self.field(feature, 8, stretch)
        if kind == "struts":
            return self.below(np.sqrt(first**2 + second**2), rng.uniform(0.4, 1))
        return self.below(first**2 + 0.15 * second, rng.uniform(0, 0.25))

    def tissue(self) -> np.ndarray:
        """Smooth regions of several grey values, some of low contrast."""
        rng, image = self.rng, self.blank(self.rng.uniform(0, 0.6))
        for _ in range(rng.integers(1, 4)):
            height = self.field(
                self.width * log_uniform(rng, 0.2, 1), rng.choice([4, 5, 6, 8]), self.stretch()
            )
            level = float(rng.uniform(-1.2, 0.3))
            inside = (
                self.below(height, level)
                if rng.random() < 0.6
                else self.below(abs(height - level), rng.uniform(0.1, 0.3))
            )
            image += inside * (float(rng.uniform(0, 1)) - image) * float(rng.choice([1, 1, 0.2]))
        return image

    def cellular(self) -> np.ndarray:
        """Foams, grains with flat faces, and extruded patterns of walls, regular or not."""
        rng, pitch = self.rng, log_uniform(self.rng, 5, 24)
        extruded, warp = rng.random() < 0.55, rng.choice([0, 0, 0.3, 1])
        axes = self.coordinates(self.frame)[extruded:]
        if warp:
            axes = [axis + float(warp) * self.field(25, 8) for axis in axes]
        reach = int(np.linalg.norm(self.half) / pitch) + 2
        seeds = np.indices((2 * reach + 1,) * len(axes)).reshape(len(axes), -1).T - float(reach)
        if rng.random() < 0.5:
            seeds[:, 0] += seeds[:, 1] % 2 / 2
        seeds = pitch * (
            seeds + rng.random(len(axes)) + rng.choice([0, 0.1, 0.4]) * rng.normal(size=seeds.shape)
        )
        points = np.stack(axes, -1)
        coarse = points[::2, ::2, ::2]  # the nearest seeds are sought for every other fine voxel
        nearest = spatial.cKDTree(seeds).query(coarse, 3)[1].repeat(2, 0).repeat(2, 1).repeat(2, 2)
        near = seeds.astype(np.float32)[nearest]
        squares = np.square(near - points[..., None, :]).sum(-1)
        first = squares.argmin(-1)[..., None]
        apart = np.linalg.norm(near - np.take_along_axis(near, first[..., None], -2), axis=-1)
        distance = np.where(
            apart > 0, (squares - squares.min(-1, keepdims=True)) / (2 * apart + 1e-9), 99
        ).min(-1)
        wall = self.fill(distance - min(log_uniform(rng, 0.3, 2), pitch / 5))
        if rng.random() < 0.7:
            return wall
        grains = rng.choice(self.palette, len(seeds)).astype(np.float32)
        return grains[np.take_along_axis(nearest, first, -1)[..., 0]] * (
            1 - wall * (rng.random() < 0.5)
        )

    def layered(self) -> np.ndarray:
        """Flat, wavy or rolled layers."""
        rng, (u, v, w) = self.rng, self.coordinates(self.frame, self.somewhere(0.3))
        height = [u, v, np.hypot(v, w)][rng.integers(3)] + float(
            rng.choice([0, 1, 3])
        ) * self.field(50, 8)
        widths = log_uniform(rng, 1.5, 8) * np.exp(rng.normal(0, 0.5, 200))
        cuts = np.cumsum(widths) - widths.sum() / 2
        values = rng.choice(np.r_[self.palette, 0, 0.3], 201)
        knots = np.sort(np.r_[cuts - 0.2, cuts + 0.2])
        return np.interp(height, knots, values.repeat(2)[1:-1]).astype(np.float32)

    def phases(self) -> np.ndarray:
        """Grains with finer phases between them, which fill the field."""
        rng, feature = self.rng, log_uniform(self.rng, 2, 16)
        image = self.blank(rng.choice([0, 0, rng.random()]))
        for _ in range(rng.integers(2, 4)):
            height = self.field(feature, rng.choice([6, 8, 14]), self.stretch())
            value = rng.choice([1, rng.uniform(0.2, 0.8)])
            image += self.below(height, rng.uniform(-0.9, 0.2)) * (float(value) - image)
            feature *= log_uniform(rng, 1.2, 4)
        return image

    def points(self) -> np.ndarray:
        """Specks of a voxel or two in the void."""
        rng, image = self.rng, self.blank()
        if rng.random() < 0.5:  # that fill single voxels
            shape, share = np.floor_divide(self.shape, ZOOM), log_uniform(rng, 0.002, 0.06)
            values = (rng.random(shape) < share) * rng.uniform(rng.uniform(0, 1), 1, shape)
            return np.float32(np.kron(values, np.ones((ZOOM,) * 3)))
        for _ in range(int(log_uniform(rng, 8, 250))):
            sizes = np.full(3, log_uniform(rng, 0.5, 1.3))
            self.stamp(image, "box", sizes, rng.uniform(0.3, 1), np.eye(3), self.somewhere(0.7))
        return image

    def turned(self) -> np.ndarray:
        """Pipes, rods and stacked discs about the axis, which every view sees alike."""
        rng, image = self.rng, self.blank()
        for _ in range(rng.integers(1, 7)):
            radius, thin = self.width * rng.uniform(0.1, 0.46), rng.random() < 0.45
            sizes = np.array([log_uniform(rng, 0.7, 4) if thin else 300, radius, radius])
            centre = self.somewhere(0.8) * [1, *[rng.choice([0, 0, 0.1])] * 2]
            wall = log_uniform(rng, 0.8, 6) * (not thin and rng.random() < 0.7)
            kind = "ellipsoid" if thin and rng.random() < 0.5 else "cylinder"
            self.stamp(image, kind, sizes, rng.choice(self.palette), np.eye(3), centre, wall)
        return image

    def stacked(self) -> np.ndarray:
        """Level discs and plates, whose faces no ray of a circular cone beam grazes."""
        rng, image = self.rng, self.blank(0)
        pitch, kind = log_uniform(rng, 3, 14), rng.choice(["ellipsoid", "cylinder", "box"])
        radius, filled = (
            self.width * rng.uniform(0.2, 0.33 if kind == "box" else 0.45),
            rng.random(),
        )
        for z in np.arange(-0.85 * self.half[0] + rng.uniform(0, pitch), 0.9 * self.half[0], pitch):
            sizes = np.array([pitch * (0.12 + 0.26 * filled), radius, radius])
            sizes *= np.exp(rng.choice([0, 0.15]) * rng.normal(size=3))
            self.stamp(image, kind, sizes, rng.choice(self.palette), np.eye(3), [z, 0, 0])
        return image

    def flawed(self, image: np.ndarray) -> np.ndarray:
        """Add what people scan for: cracks, pinholes and faint inclusions."""
        rng = self.rng
        marks, chances = self.blank(), rng.dirichlet([1, 1, 2])
        for _ in range(int(log_uniform(rng, 3, 60))):
            kind = rng.choice(3, p=chances)
            crack = [log_uniform(rng, 0.15, 0.8), *rng.uniform(3, 15, 2)]
            sizes = [crack, [log_uniform(rng, 0.6, 2)] * 3, [log_uniform(rng, 2, 10)] * 3][kind]
            faint = log_uniform(rng, 0.015, 0.15) * rng.choice([-1, 1])
            step = float([-1, rng.choice([-1, -1, 1]), faint][kind])
            self.stamp(
                marks, "ellipsoid", np.array(sizes), step, self.orientation(0), self.somewhere()
            )
        return image * (1 + marks)

    def material(self) -> np.ndarray:
        chances = {
            self.machined: 0.22,
            self.particles: 0.16,
            self.sponge: 0.19,
            self.tissue: 0.09,
            self.cellular: 0.1,
            self.phases: 0.14,
            self.turned: 0.04,
            self.layered: 0.03,
            self.points: 0.03,
        }
        return drawn(self.rng, chances)()

    def specimen(self) -> np.ndarray:
        """One or two materials within an outline, perhaps with a shell."""
        rng, image = self.rng, self.material()
        if rng.random() < 0.15:
            image += self.below(self.field(self.width, 8), rng.normal(0, 0.5)) * (
                self.material() - image
            )
        if rng.random() < 0.3:  # a matrix that is not empty
            image += log_uniform(rng, 0.03, 0.4) * (1 - image)
        if rng.random() < 0.55:
            kind, outline = rng.choice(["cylinder", "box", "ellipsoid"]), self.blank()
            sizes = self.width * rng.uniform(0.27, 0.4 if kind == "box" else 0.48, 3)
            sizes[0] *= rng.choice([0.5, 1, 5, 5])
            pose = (
                self.frame if rng.random() < 0.7 else np.eye(3),
                self.somewhere(1) * [1, 0.05, 0.05],
            )
            self.stamp(outline, kind, sizes, 1, *pose)
            image *= outline
            if rng.random() < 0.45:
                self.stamp(
                    image,
                    kind,
                    sizes,
                    rng.choice([1, rng.uniform(0.3, 2)]),
                    *pose,
                    log_uniform(rng, 0.8, 5),
                )
        return self.flawed(image) if rng.random() < 0.3 else image

    def weathered(self, image: np.ndarray) -> np.ndarray:
        """Add what real volumes have: texture, shading, blur and grain."""
        rng = self.rng
        if self.hardness > 1:  # a phantom
            return image
        if rng.random() < 0.5:
            texture = self.field(log_uniform(rng, 3, 40), rng.uniform(1.5, 4), self.stretch())
            if rng.random() < 0.4:
                texture *= np.exp(self.field(self.width / 2, 6) / 2)
            image = image + log_uniform(rng, 0.01, 0.2) * texture * (
                float(rng.choice([0, 0.2])) + image
            )
        if rng.random() < 0.35:
            image = image * (1 + log_uniform(rng, 0.03, 0.2) * self.field(self.width, 6))
        if rng.random() < 0.65:
            image = ndimage.gaussian_filter(image, ZOOM * log_uniform(rng, 0.2, 1.1))
        if rng.random() < 0.3:
            grain = log_uniform(rng, 0.005, 0.07) * self.field(log_uniform(rng, 0.7, 2.5), 4)
            image = image + grain * (1 if rng.random() < 0.5 else (10 * image).clip(0, 1))
        return image.clip(0)


def _rounded(axes: list[np.ndarray], b: float, c: float, corner: float) -> np.ndarray:
    """The distance from a rectangle with round corners."""
    v, w = abs(axes[0]) - b + corner, abs(axes[1]) - c + corner
    return np.sqrt(v.clip(0) ** 2 + w.clip(0) ** 2) + np.minimum(np.maximum(v, w), 0) - corner


def random_object(
    rng: Rng,
    shape: tuple[int, int, int],
    thickness: float,
    sharp: bool = False,
    finish: Callable[[Studio, np.ndarray], np.ndarray] | None = None,
    kind: Callable[[Studio], np.ndarray] = Studio.specimen,
) -> np.ndarray:
    """Return an object inside the cylinder that the grid holds, with values up to about one."""
    studio = Studio(rng, shape, thickness, sharp)
    image = kind(studio)
    if finish and not sharp:
        image = finish(studio, image)
    if rng.random() < 0.07:  # slices that have little to do with their neighbours
        run = ZOOM * int(rng.choice([1, 2, 4, 8]))
        for first in range(0, len(image), run):
            image[first : first + run] = np.rot90(
                image[first : first + run], rng.integers(4), (1, 2)
            )
    radius = studio.width / 2 - float(rng.uniform(1, 3))
    inside = studio.fill(np.hypot(*studio.place[1:]) - radius)
    image = (
        studio.weathered(image) * inside if rng.random() < 0.5 else studio.weathered(image * inside)
    )
    image = image * (np.hypot(*studio.place[1:]) < studio.width / 2 - 0.8)
    if image.std() < 0.015 * image.max() or image.max() < 0.1:
        return random_object(rng, shape, thickness, sharp, finish)
    return np.float32(image / image.max())
