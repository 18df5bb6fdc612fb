from tests.limits import fuzz


def test_any_formula_gives_a_model_or_a_clear_error():
    assert not list(filter(None, map(fuzz.formula_fault, range(600))))


def test_any_file_gives_a_model_or_a_clear_error(tmp_path):
    assert not list(filter(None, (fuzz.file_fault(seed, tmp_path) for seed in range(40))))


def test_an_accident_is_not_a_clear_error():
    assert "ValueError" in fuzz.unclear(lambda: int("x"), ValueError)
