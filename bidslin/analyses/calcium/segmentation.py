"""Small bright regions in a dense structure, plane by plane (Huang et al. 2019)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import measure, morphology, segmentation

from bidslin.analyses.calcium import CalciumOptions
from bidslin.stats.blocks import Array


@dataclass(frozen=True)
class _Section:
    """A region's cut through one plane. `pixels` are flat indices into that plane."""

    plane: int
    pixels: Array
    peak: float


def cleaning_radius(least_diameter: float, pixel_size: tuple[float, ...]) -> int:
    """The radius in pixels of the opening and closing, or 0 if even one pixel would wipe out regions."""
    radius = least_diameter / 4 / min(pixel_size)
    return round(radius) if radius >= 0.9 else 0


def _cleaned(plane: Array, radius: int) -> Array:
    """Grey opening and closing, which remove specks and pits much smaller than a region."""
    if not radius:
        return plane
    footprint = morphology.disk(radius).astype(bool)
    return ndimage.grey_closing(ndimage.grey_opening(plane, footprint=footprint), footprint=footprint)


def _sections(plane: Array, index: int, radius: int, options: CalciumOptions) -> list[_Section]:
    """The bright patches of a plane that runs from 0 at the background to about 1."""
    cleaned = _cleaned(plane, radius)
    if np.ptp(cleaned) <= options.h_maxima:
        return []
    markers = measure.label(morphology.h_maxima(cleaned, options.h_maxima))
    sections = []
    for basin in measure.regionprops(segmentation.watershed(-cleaned, markers), plane):
        values = basin.image_intensity
        peak = values.max()
        if peak < options.min_brightness:
            continue
        parts = measure.label(values >= options.region_threshold * peak)
        rows, columns = np.nonzero(parts == parts.flat[values.argmax()])
        pixels = (rows + basin.bbox[0]) * plane.shape[1] + columns + basin.bbox[1]
        sections.append(_Section(index, pixels, float(peak)))
    return sections


def _continues(chain: list[_Section], section: _Section, n_shared: int, dip: float) -> bool:
    """Whether a section that shares so many pixels with the end of a chain is of the same region."""
    last = chain[-1]
    if n_shared < 0.5 * min(len(section.pixels), len(last.pixels)):
        return False
    # Where a chain dims and brightens again, another region begins.
    brightest = max(member.peak for member in chain)
    return last.peak > min(brightest, section.peak) - dip


def _chains(planes: list[list[_Section]], n_pixels: int, dip: float) -> list[list[_Section]]:
    """Join sections that overlap from plane to plane into chains, one for each region."""
    chains: list[list[_Section]] = []
    # Each pixel's chain in the plane before, or -1 for none.
    above = np.full(n_pixels, -1)
    for sections in planes:
        here = np.full(n_pixels, -1)
        continued = set()
        for section in sorted(sections, key=lambda section: -section.peak):
            owners, counts = np.unique(above[section.pixels], return_counts=True)
            best = np.argmax(counts * (owners >= 0))
            owner = int(owners[best])
            is_open = owner >= 0 and owner not in continued
            if is_open and _continues(chains[owner], section, counts[best], dip):
                chains[owner].append(section)
                continued.add(owner)
            else:
                owner = len(chains)
                chains.append([section])
            here[section.pixels] = owner
        above = here
    return chains


def find_regions(image: Array, pixel_size: tuple[float, ...], options: CalciumOptions) -> Array:
    """Label the regions of an image (planes, rows, columns) by h-maxima and watershed (Huang et al. 2019).

    `pixel_size` is in micrometres, along rows and columns. A region's size is that of its brightest section,
    to half a pixel.
    """
    least, most = options.diameter
    # What is much wider than a region, such as neuropil, is that region's background.
    window = [1, *(2 * int(most / size) + 1 for size in pixel_size)]
    image = ndimage.white_tophat(image, size=window)
    background, top = np.quantile(image, [0.1, 0.999])
    labels = np.zeros((len(image), image[0].size), np.int32)
    if top <= background:
        return labels.reshape(image.shape)
    radius = cleaning_radius(least, pixel_size)
    planes = []
    for index, plane in enumerate(image):
        planes.append(_sections((plane - background) / (top - background), index, radius, options))
    slack = max(pixel_size) / 2
    count = 0
    for chain in _chains(planes, image[0].size, options.h_maxima):
        brightest = max(chain, key=lambda section: section.peak)
        diameter = 2 * np.sqrt(len(brightest.pixels) * pixel_size[0] * pixel_size[1] / np.pi)
        is_deep_enough = len(chain) >= min(options.min_planes, len(image))
        if is_deep_enough and least - slack <= diameter <= most + slack:
            count += 1
            for section in chain:
                labels[section.plane, section.pixels] = count
    return labels.reshape(image.shape)
