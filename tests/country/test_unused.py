import pandas as pd
import pytest

import hivctl as hc
from hivctl.country._rows import passed_over, usable_rows
from hivctl.readers import Sources


@pytest.mark.parametrize(("ages", "warnings"), [("18-22", 1), ("15-24", 0)])
def test_a_series_that_the_model_cannot_take_is_warned_of(ages, warnings):
    table = pd.DataFrame({"country": "Kenya", "year": [2020, 2021], "age": ages, "prevalence (%)": 1.6})
    data = Sources(table).country("Kenya")
    notes = passed_over(data, usable_rows(data, hc.models.get("national")))
    assert len(notes) == warnings
    assert all("ages 18-22" in note and "built in" in note for note in notes)
