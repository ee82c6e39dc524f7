from hivctl.base import Column, Sheet, listed


def test_a_sheet_rounds_for_a_page_and_keeps_its_numbers():
    deaths = [{"mean": 1249.0, "lower": -3.6, "upper": 20_871.0}, None, {"mean": 0.2}]
    columns = [
        Column("Line", ["a", "b", "c"]),
        Column("Cash, US$", [12_345_678.0, 2_000.0, 0.0], "usd"),
        Column("Deaths", deaths, "estimate"),
        Column("Per DALY, US$", [86.49, "saves money", float("nan")], "ratio"),
    ]
    sheet = Sheet("Title", columns)
    assert sheet.text.to_dict("list") == {
        "Line": ["a", "b", "c"],
        "Cash, US$ million": ["12.3", "<0.1", "0"],
        "Deaths": ["1,200\n(-4 to 21,000)", "", "0"],
        "Per DALY, US$": ["$86", "saves money", ""],
    }
    assert sheet.numbers.iloc[0].tolist() == ["a", 12_345_678.0, 1249.0, -3.6, 20_871.0, 86.49]


def test_a_list_stays_clear_when_its_items_have_commas():
    assert listed(["a"]) == "a"
    assert listed(["a", "b", "c", "d"], most=3) == "a, b and 2 others"
    assert listed(["PrEP, men", "tests"], "or") == "PrEP, men; or tests"
