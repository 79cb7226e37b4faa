"""How a formula is read, and that each refusal names its own cause."""

import pytest

from bidslin.errors import InputError
from bidslin.model.formula import parse_formula


@pytest.mark.parametrize(
    ("text", "terms", "random"),
    [
        ("center(age) + (1 | subject)", ["", "center(age)"], "subject"),
        ("y ~ (1 || participant_id) + a - 1", ["a"], "subject"),
        ("~ 0 + a + (1 | `my-unit`) + b", ["a", "b"], "my-unit"),
        ("(1|family)", [""], "family"),
        ("I(a | b) + I(~a) + `a|b (~`", ["", "I(a | b)", "I(~a)", "a|b (~"], None),
        ("(a + b) ** 2", ["", "a", "b", "a:b"], None),
        ("a %in% b", ["", "b", "b:a"], None),
        ("participants.age:center(`my age`)", ["", "participants.age:center(`my age`)"], None),
    ],
)
def test_terms_and_the_random_unit(text, terms, random):
    formula = parse_formula(text)
    assert [":".join(factor.text for factor in term) for term in formula.terms] == terms
    assert formula.random == random


@pytest.mark.parametrize(
    ("coding", "level"),
    [
        ("Treatment('north (old)')", "north (old)"),
        ('Treatment( reference = "it\'s" )', "it's"),
        ("contr.treatment(base=2)", "2"),
    ],
)
def test_any_level_may_be_the_reference(coding, level):
    assert parse_formula(f"C(site, {coding})").terms[1][0].reference == level


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("center(age) + (1 + center(age) | subject)", "has a random slope"),
        ("a + (1 + (a + b) | subject)", "has a random slope"),
        ("age + (age || subject)", "has a random slope"),
        ("a + (1 | site) + (0 + a | subject)", "has 2 random terms"),
        ("a + (1 | site/subject)", "Name the largest unit alone, as in (1 | site)"),
        ("a + (1 | site + subject)", "crosses units"),
        ("a + (1 | C(site))", "computes its unit"),
        ("a + (1 | )", "does not name one unit"),
        ("a + (0 | subject)", "no intercept before"),
        ("a * (1 | subject)", "does not add its random term"),
        ("a - (1 | subject)", "does not add its random term"),
        ("(a + (1 | subject))", "does not add its random term"),
        ("a + 1 | subject", "outside parentheses"),
        ("log(y) ~ a", "the response is always the image"),
        ("y ~ a ~ b", "more than one '~'"),
        ("y ~", "has no terms"),
        ("center(age", "'(' at character 7 that is never closed"),
        ("a + b)", "')' at character 6 that closes nothing"),
        ("`my age + b", "` that is never closed"),
        ("centre(age)", "unknown function centre(). Did you mean 'center'?"),
        ("as.factor(site)", "Write C(name)"),
        ("poly(age, 2)", "add powers"),
        ("center(age, 30)", "wrong number of arguments"),
        ("C(site, Sum)", "at most a reference level"),
        ("center(C(site))", "cannot be computed with"),
        ("I(age ^ 2)", "write ** for a power"),
        ("I(age +)", "nothing after it"),
        ("age + age^2", "Write I(age ** 2)"),
        ("a +", "no term after a '+'"),
        ("a + * b", "no term before a '*'"),
        ("a, b", "comma between terms"),
        ("a + .", "cannot expand"),
        ("trial_type.*", "cannot expand"),
        ("2 + a", "Numeric literals"),
    ],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(InputError) as refused:
        parse_formula(text)
    assert cause in str(refused.value) and "backticks" not in str(refused.value)


@pytest.mark.parametrize("text", ["my age", "center(my age)", "a$b", "center(2back)"])
def test_odd_names_are_sent_to_backticks(text):
    with pytest.raises(InputError, match="backticks"):
        parse_formula(text)
