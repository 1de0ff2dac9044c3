"""Cone-beam scans of balls in closed form, and the files that scanners would write of them."""

import struct
from dataclasses import dataclass

import numpy as np
import tifffile

# x, y, z, radius and attenuation, in mm; y points to a slice's first row, and z to the last slice
BALLS = ((0.3, -0.2, 0.0, 3.0, 0.1), (2.0, 1.4, 0.6, 1.5, 0.3), (-1.6, 0.4, -0.9, 1.0, 0.2))
WHITE = 60000


@dataclass
class Scanner:
    """A source, a turning stage and a detector. Places on it count the edges of pixels."""

    rows: int = 24
    columns: int = 40
    source: float = 25.0
    detector: float = 50.0
    pitch: float = 0.9
    center: float = 21.3
    central_row: float = 12.0
    foot: float | None = None  # the column opposite the source, if the stage is what is off
    lean: float = 0.0
    tilt: float = 0.0  # of the axis's high end toward the source
    balls: tuple = BALLS

    @property
    def voxel(self):
        return self.pitch * self.source / (self.source + self.detector)

    def frames(self, degrees, noise=0.003):
        """Return line integrals as (views, rows, columns)."""
        v, u = (
            ((np.arange(2 * n) + 0.5) / 2 - middle) * self.pitch
            for n, middle in ((self.rows, self.central_row), (self.columns, self.center))
        )
        lean = np.radians(self.lean)
        u, v = (
            u * np.cos(lean) - v[:, None] * np.sin(lean),
            u * np.sin(lean) + v[:, None] * np.cos(lean),
        )
        past_foot = 0 if self.foot is None else self.center - self.foot
        ray = np.stack([u + past_foot * self.pitch, 0 * u + self.source + self.detector, v], -1)
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
        total = np.zeros((len(degrees), *u.shape))
        for view, angle in zip(total, np.radians(degrees), strict=True):
            for x, y, z, radius, value in self.balls:
                across = x * np.cos(angle) + y * np.sin(angle) + past_foot * self.voxel
                depth, tilt = x * np.sin(angle) - y * np.cos(angle), np.radians(self.tilt)
                depth, z = (
                    depth * np.cos(tilt) - z * np.sin(tilt),
                    depth * np.sin(tilt) + z * np.cos(tilt),
                )
                place = across, self.source + depth, z
                miss = np.square(np.cross(place, ray)).sum(-1)
                view += 2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
        total = total.reshape(-1, self.rows, 2, self.columns, 2).mean((2, 4))
        return np.random.default_rng(0).normal(total, noise).astype("f4")

    def counts(self, degrees):
        """As the degrees grow, the side that faces the source moves to higher columns."""
        return np.uint16(WHITE * np.exp(-self.frames(degrees)))

    def truth(self, binning=1):
        """Return the attenuation in the voxels that the command reconstructs."""
        z = ((np.arange(2 * self.rows) + 0.5) / 2 - self.central_row)[:, None, None] * self.voxel
        x = ((np.arange(2 * self.columns) + 0.5) / 2 - self.columns / 2) * self.voxel
        fine = sum(
            value * ((x - a) ** 2 + (x[:, None] + b) ** 2 + (z - c) ** 2 < radius**2)
            for a, b, c, radius, value in self.balls
        )
        k, side = 2 * binning, self.columns // binning
        return fine.reshape(-1, k, side, k, side, k).mean((1, 3, 5))

    def flags(self):
        return [
            *("--source-distance", f"{self.source}mm", "--detector-distance", f"{self.detector}mm"),
            *("--pixel-size", f"{self.pitch * 1000}um", "--central-row", str(self.central_row)),
        ]


def _write(folder, header, text, names, frames):
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(folder / name, frame)
    (folder / header).write_text(text.replace("; ", "\n").replace("\n", "\r\n"), newline="")
    return folder / header


def write_nikon(folder, own, views, more=""):
    """The side that faces the source moves to higher columns."""
    text = (
        f"[XTekCT]; Name=part 7; InputSeparator=_; SrcToObject={own.source}; "
        f"SrcToDetector={own.source + own.detector}; DetectorPixelsX={own.columns}; "
        f"DetectorPixelsY={own.rows}; DetectorPixelSizeX={own.pitch}; "
        f"DetectorPixelSizeY={own.pitch}; "
        f"DetectorOffsetY={(own.central_row - own.rows / 2) * own.pitch}; WhiteLevel={WHITE}; "
        f"Projections={views}; InitialAngle=20; AngularStep={360 / views}; Units=mm; "
        f"ObjectTilt={own.tilt}; {more}; [CTPro]; A=1"
    )
    names = [f"part 7_{k + 1:04d}.tif" for k in range(views + 1)]
    frames = own.counts(20 + np.arange(views + 1) * 360 / views)
    return _write(folder, "part 7.xtekct", text, names, frames)


def write_skyscan(folder, own, views, more=""):
    """That side moves to lower columns, and the optical axis is counted from the last row."""
    text = (
        f"[System]; Camera Pixel Size (um)={own.pitch * 500}; CameraXYRatio=1.0; [Acquisition]; "
        f"Filename Prefix=bone2; Number Of Files= {views}; Number Of Rows= {own.rows}; "
        f"Number Of Columns= {own.columns}; Camera binning=2x2; Exposure 100%; "
        f"Object to Source (mm)={own.source}; Camera to Source (mm)={own.source + own.detector}; "
        f"Optical Axis (line)= {own.rows - own.central_row}; Rotation Step (deg)={216 / views}; "
        f"Use 360 Rotation=NO; Rotation Direction=CC; Reference Intensity={WHITE}; {more}"
    )
    names = [f"bone2{k:08d}.tif" for k in range(views)]
    frames = own.counts(-np.arange(views) * 216 / views)
    _write(folder, "bone2_rec.log", text, ["bone2_arc.tif"], frames[:1])
    return _write(folder, "bone2.log", text, names, frames)


def write_waygate(folder, own, views, more=""):
    """That side moves to lower columns."""
    text = (
        f"[Geometry]; FDD={own.source + own.detector}; FOD={own.source}; VoxelSizeX={own.voxel}; "
        f"cx={own.columns / 2 - 0.5}; cy={own.central_row - 0.5}; [CT]; NumberImages={views}; "
        f"RotationSector=360; [CalibValue]; NumberImages=18; [Image]; DimX={own.columns}; "
        f"DimY={own.rows}; FreeRay={WHITE}; {more}"
    )
    names = [f"gear{k + 1:05d}.tif" for k in range(views + 1)]
    frames = own.counts(-np.arange(views + 1) * 360 / views)
    return _write(folder, "gear.pca", text.replace(".", ","), names, frames)


def write_zeiss(folder, own, views, **more):
    """Each frame is off by whole pixels, which its shifts undo, on a detector of uneven gain."""
    degrees, rng = np.arange(views) * 360 / views - 180, np.random.default_rng(0)
    shifts, gain = rng.integers(-1, 2, (views, 2)), rng.uniform(0.7, 1, (own.rows, own.columns))
    info = {
        "NoOfImages": np.uint32(views),
        "ImageHeight": np.uint32(own.rows),
        "ImageWidth": np.uint32(own.columns),
        "DataType": np.uint32(5),
        "XrayGeometry": np.uint32(1),
        "Angles": np.float32(degrees),
        "PixelSize": np.float32(1000 * own.voxel),
        "StoRADistance": np.full(views, -own.source, "f4"),
        "DtoRADistance": np.full(views, own.detector, "f4"),
    }
    streams = {
        "ImageInfo": info,
        "Alignment": {"Y-Shifts": np.float32(shifts[:, 0]), "X-Shifts": np.float32(shifts[:, 1])},
        "ReferenceData": {"Image": np.float32(WHITE * gain), "DataType": np.uint32(10)},
    }
    streams |= {name: streams.get(name, {}) | values for name, values in more.items()}
    for k, (frame, shift) in enumerate(zip(own.counts(degrees), shifts, strict=True)):
        stored = np.uint16(gain * np.roll(frame, -shift, (0, 1)))
        streams.setdefault(f"ImageData{k // 100 + 1}", {})[f"Image{k + 1}"] = stored
    write_ole(folder / "scan.txrm", streams)
    return folder / "scan.txrm"


def write_ole(path, storages):
    """Write storages of arrays as a compound file, each padded so that it needs no mini stream."""
    end, free, size = 0xFFFFFFFE, 0xFFFFFFFF, 4096
    sectors, chain = [], []

    def allocate(content):
        count = -(-len(content) // size)
        sectors.append(content.ljust(count * size, b"\0"))
        chain.extend([*range(len(chain) + 1, len(chain) + count), end])
        return len(chain) - count, max(len(content), size)

    def entry(name, kind, sibling, child, start=end, length=0):
        coded = name.encode("utf-16-le")
        fields = coded, len(coded) + 2, kind, 1, free, sibling, child, start, length
        return struct.pack("<64sHBBIII36xIQ", *fields)

    entries = [entry("Root Entry", 5, free, 1)]
    for place, (name, streams) in enumerate(storages.items(), 1):
        after = len(entries) + 1 + len(streams)
        entries.append(entry(name, 1, after if place < len(storages) else free, len(entries) + 1))
        for key, values in streams.items():
            sibling = len(entries) + 1 if len(entries) + 1 < after else free
            entries.append(entry(key, 2, sibling, free, *allocate(values.tobytes())))
    directory, length = allocate(b"".join(entries))
    table = np.array([*chain, 0xFFFFFFFD] + [free] * (size // 4 - len(chain) - 1), "<u4")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9I",
        0x3E,
        4,
        0xFFFE,
        12,
        6,
        -(-length // size),
        1,
        directory,
        0,
        size,
        end,
        0,
        end,
        0,
    )
    header += np.array([len(chain)] + [free] * 108, "<u4").tobytes()
    path.write_bytes(header.ljust(size, b"\0") + b"".join(sectors) + table.tobytes())


WRITERS = [write_nikon, write_skyscan, write_waygate, write_zeiss]
