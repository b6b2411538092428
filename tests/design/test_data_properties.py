"""Seeded properties: what must not change the selected model, and what any formula may lead to."""

import warnings

import numpy as np
import pytest
from design_helpers import design, formula_of, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning

ATOMS = [
    *("x", "z", "t", "f", "h", "one", "twin", ".", "log(t)", "I(x^2)", "C(k)", "poly(z, 2)", "bs(t, df=4)"),
    *("scale(x)", "I(f == 'a')", "`a b`"),
]
FRAGMENTS = "y g typo 0 1 2 1e999 'a' ~ + - * / : ^ ** | || %in% == > ! & = , ( ) [ ] { } ` # \\ é"
TOKENS = [
    *ATOMS,
    *FRAGMENTS.split(),
    *(f"{name}(" for name in ("I", "C", "c", "log", "poly", "bs", "scale", "offset", "cbind", "mean", "Sum")),
]


def shuffled_rows(frame, random):
    return frame.iloc[random.permutation(len(frame))]


def shuffled_columns(frame, random):
    return frame[random.permutation(frame.columns)]


def other_group_labels(frame, random):
    return frame.assign(g=np.array([f"site {k}" for k in random.permutation(99)])[frame.g])


def other_units(frame, random):
    return frame.assign(**{c: frame[c] * 10.0 ** random.choice([-9, 9]) for c in ("x", "z", "t", "y")})


@pytest.mark.parametrize("change", [shuffled_rows, shuffled_columns, other_group_labels, other_units])
@pytest.mark.parametrize("select", ["cv", "ebic"])
@pytest.mark.parametrize("seed", range(3))
def test_the_selected_model_does_not_depend_on(change, select, seed):
    frame = make_frame(seed)
    frame["y"] += 0.15 * frame.z
    changed = change(frame, np.random.default_rng(seed))
    first, second = (mixedsel.fit("y ~ . | g", data, select=select) for data in (frame, changed))
    assert set(first.fixed_terms) == set(second.fixed_terms)
    assert set(first.random_terms) == set(second.random_terms)
    expected = first.fittedvalues / frame.y.std()
    np.testing.assert_allclose(second.fittedvalues.sort_index() / changed.y.std(), expected, atol=1e-3)


@pytest.fixture
def frame():
    frame = make_frame(n_groups=8)
    return frame.assign(
        one=1.0, twin=frame.x, k=frame.index % 3, **{"a b": frame.t.mask(frame.index == 0) ** 2}
    )


def random_terms(random, depth):
    if depth == 0 or random.random() < 0.3:
        return random.choice([atom for atom in ATOMS if atom != "."])
    left, right = random_terms(random, depth - 1), random_terms(random, depth - 1)
    return f"({left} {random.choice(['+', '+', '+', '*', ':', '/', '-', '%in%'])} {right})"


def random_formula(random):
    """A well-formed formula, with up to two random edits."""
    group = random.choice(["| g", "+ (1 | g)", "+ x + (x || g)", "- 1 + (1 | g:h)"])
    tokens = f"y ~ {random_terms(random, 2)} {group}".replace("(", "( ").replace(")", " )").split(" ")
    for _ in range(random.integers(3)):
        place = random.integers(len(tokens))
        tokens[place : place + random.integers(2)] = random.choice(TOKENS, size=random.integers(3))
    return " ".join(tokens)


def test_a_random_formula_gives_a_model_or_a_mixedsel_error(frame):
    random, fitted = np.random.default_rng(0), 0
    for _ in range(300):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MixedSelWarning)
            try:
                res = mixedsel.fit(random_formula(random), frame, select="bic", alpha=0.8, max_terms=4)
            except MixedSelError:
                continue
        assert np.isfinite(res.params).all()
        np.testing.assert_allclose(res.predict(frame[1:]), res.fittedvalues.loc[1:], atol=1e-6)
        fitted += 1
    assert 50 < fitted < 250


def test_any_model_that_respects_the_hierarchy_is_coded_alike_by_its_own_formula(frame):
    random, frame = np.random.default_rng(1), frame.dropna()
    for _ in range(150):
        whole = design(f"y ~ {random.choice(['0', '1'])} + {random_terms(random, 2)} + (1 | g)", frame)
        chosen = set(np.flatnonzero(random.random(len(whole.term_names)) < 0.4).tolist())
        for term in reversed(range(len(whole.term_names))):
            chosen |= set(whole.terms.parents.get(term, ()) if term in chosen else ())
        terms = sorted(chosen)
        part = design(formula_of(whole, terms), frame)
        kept = [c for term in terms for c in range(*whole.terms.start[term : term + 2])]
        assert list(part.column_names) == [whole.column_names[c] for c in kept]
        np.testing.assert_allclose(part.sample.x, whole.sample.x[:, kept], atol=1e-12)
