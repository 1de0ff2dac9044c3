"""Options: checks, messages, and the page that lists them."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

from astra_ep.options import DEFINITIONS, Options, check_algorithm, help_text, respelled
from astra_ep.plugin.settings import AS_IN_SIRT, IGNORED, OUTPUTS

PAGE = Path(__file__).parents[1] / "docs" / "options.md"


@pytest.mark.parametrize(
    ("keyword", "given", "kept"),
    [
        ("bounds", [np.float32(1), None], (1.0, None)),
        ("bounds", np.array([-np.inf, np.inf]), (-np.inf, np.inf)),
        ("noise_std", 0, 0.0),
        ("grey_levels", np.array([3, 0, 1], ">i2"), (0.0, 1.0, 3.0)),
        ("seed", 2.0**31, 2**31),
        ("seed", 2**64 + 1, 2**64 + 1),
        ("progress", "True", True),
        ("robust", 0, False),
        ("robust", None, True),
        ("outline", np.False_, False),
        ("transforms", [len], (len,)),
    ],
)
def test_values_are_normalised(keyword, given, kept):
    found = getattr(Options(**{keyword: given}), keyword)
    assert found == kept and type(found) is type(kept)


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("bounds", (2, 1), "nowhere greater"),
        ("bounds", (np.eye(2), 0.5), "nowhere greater"),
        ("bounds", (np.nan, 1), "NaN"),
        ("bounds", (np.inf, None), "below inf"),
        ("bounds", 1, "a pair"),
        ("bounds", np.array(1.0), "a pair"),
        ("mask", "disc", "real numbers"),
        ("weights", [[1], [1, 2]], "one length"),
        ("noise_std", -1, "0 or more"),
        ("noise_std", np.inf, "0 or more"),
        ("noise_std", "0.1", "a number"),
        ("noise_model", "gausian", "Did you mean 'gaussian'"),
        ("pair_prior", "spike_slab", "Did you mean 'spike-slab'"),
        ("pair_prior", "absent.npz", "exists"),
        ("pair_prior", 3, "prior object"),
        ("engine", "f\u00e4st", r"'f\\xe4st'"),
        ("grey_levels", [1, 1], "different"),
        ("grey_levels", 2, "two or more"),
        ("grey_levels", [0, np.inf], "finite"),
        ("num_levels", 2.5, "whole number"),
        ("strength", 0, "above 0"),
        ("damping", 1, "below 1"),
        ("threads", 0, "1 or more"),
        ("progress", 2, "True or False"),
        ("callback", "print", "function"),
        ("parameters", [1], "dict"),
    ],
)
def test_bad_value_is_named_with_what_would_work(keyword, value, message):
    with pytest.raises(ValueError, match=f"^{keyword}.*{message}") as caught:
        Options(**{keyword: value})
    assert str(caught.value).isascii()


@pytest.mark.parametrize(
    ("name", "nearest"), [("nois_std", "noise_std"), ("MinConstraint", "bounds"), ("Seed", "seed")]
)
def test_unknown_option_suggests_the_nearest(name, nearest):
    with pytest.raises(TypeError, match=f"'{name}'. Did you mean '{nearest}'"):
        Options(**{name: 1})


def test_unknown_algorithm_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'EP_DIFF'"):
        check_algorithm("ep_dif")


def test_levels_must_agree_with_their_number():
    with pytest.raises(ValueError, match=r"is 3, but .* lists 2"):
        Options(grey_levels=[0, 1], num_levels=3)


def test_options_survive_pickling_and_replacing():
    options = pickle.loads(pickle.dumps(Options(bounds=(0, 2), memory_budget=0.5)))
    changed = dataclasses.replace(options, seed=4)
    assert (changed.bounds, changed.seed, changed.memory_bytes) == ((0, 2), 4, 2**29)


def test_help_uses_the_readers_spelling():
    assert "\nNoiseStd\n" in help_text(astra=True) and "callback" not in help_text(astra=True)
    assert "\nnoise_std\n" in help_text(astra=False)


def option_rows():
    for keyword, entry in DEFINITIONS.items():
        names = ", ".join(f"`{name}`" for name in entry.astra_names)
        yield f"| `{keyword}` | {names} | {entry.meaning} | {entry.omitted} |"


def test_page_lists_exactly_the_defined_options():
    text = PAGE.read_text()
    table = text.split("| when omitted |\n|---|---|---|---|\n")[1].split("\n\n")[0]
    assert table.splitlines() == list(option_rows())
    assert [name for name in (*OUTPUTS, *AS_IN_SIRT, *IGNORED) if f"`{name}`" not in text] == []


def test_advice_is_given_in_the_spelling_of_the_interface():
    text = "calibrate='none' or robust=False, bounds=(0, None), but x=1 and initial=None stay"
    assert respelled(text, as_flags=False).startswith(
        "Calibrate='none' or Robust=False, MinConstraint=0,"
    )
    assert respelled(text, as_flags=True) == (
        "--calibrate none or --no-robust, --bounds 0,, but x=1 and initial=None stay"
    )
