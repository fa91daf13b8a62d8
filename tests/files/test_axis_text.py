import pytest

from jaxeco._files.tables.axis_text import parse_axis, parse_interval, parse_range


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1:3:5", [1, 1.5, 2, 2.5, 3]),
        ("-1 : 1 : 3", [-1, 0, 1]),
        ("1e-2:1e1:4:log", [0.01, 0.1, 1, 10]),
        ("1,2, 5", [1, 2, 5]),
        ("7,", [7]),
        ("−2.5", -2.5),
    ],
)
def test_an_axis_is_a_span_a_list_or_a_value(text, expected):
    assert parse_axis("K", text) == pytest.approx(expected, rel=1e-15)


def test_a_range_may_be_log_scaled():
    assert parse_range("K", "1:8") == parse_interval("K", "1:8") == (1, 8)
    assert parse_range("K", "1:8:log") == (1, 8, "log")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1:3", "low:high:count"),
        ("3:1:5", "empty"),
        ("0:1:0.1", "not a step"),
        ("0:1:1", "not a step"),
        ("0:1:1e12", "100,000,000"),
        ("0:1:5:log", "above 0"),
        ("0,5:1:5", "point for decimals"),
        ("1,,2", "not a number"),
        ("nan", "not a finite number"),
    ],
)
def test_a_bad_axis_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse_axis("K", text)
