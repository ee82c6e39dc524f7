"""Bounds and standard errors reach the values that they belong to, in any language and position."""

import itertools

import pytest

import hivctl as hc


@pytest.mark.parametrize(
    ("heading", "value", "lower", "upper"),
    [
        ("Estimación", "Estimación puntual", "Límite inferior", "Límite superior"),
        ("Estimation", "Estimation ponctuelle", "Estimation basse", "Estimation haute"),
        ("Tipo", "Valor calculado", "Limite inferior (IC 95%)", "Limite superior (IC 95%)"),
        ("Type", "Modelled", "Lower", "Upper"),
    ],
)
def test_bounds_in_rows(read, heading, value, lower, upper):
    rows = [f"2020,Total,{kind},{number}" for kind, number in ((value, 5), (lower, 4), (upper, 6))]
    rows += [f"2020,Hombres,{kind},{number}" for kind, number in ((lower, 7), (value, 8), (upper, 9))]
    text = "\n".join([f"Year,Sexo,{heading},Prevalencia (%)", *rows])
    assert read(text, "measure sex value lower upper") == [
        ("prevalence", "all", 5, 4, 6),
        ("prevalence", "male", 8, 7, 9),
    ]


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Mínimo;Máximo", "2;4"),
        ("IC95% inf;IC95% sup", "2;4"),
        ("Intervalo de confiança de 95%", "2-4"),
        ("LI;LS", "2;4"),
    ],
)
def test_bounds_in_columns(read, headings, cells):
    assert read(f"Ano;Prevalência (%);{headings}\n2010;3;{cells}\n", "value lower upper") == [(3, 2, 4)]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [(("se", "1"), (12.04, 15.96)), (("lower,upper", "12,16"), (12, 16)), (("95% CI", "12-16"), (12, 16))],
)
def test_unnamed_bounds_find_their_values_in_any_order_of_columns(read, bounds, expected):
    for columns in itertools.permutations(
        [("prevalence (%)", "14"), ("population", "250400"), ("ART coverage (%)", "60"), bounds]
    ):
        headings, cells = zip(*columns, strict=True)
        rows = read(f"year,{','.join(headings)}\n2016,{','.join(cells)}\n", "measure lower upper")
        bounded = {measure: (lower, upper) for measure, lower, upper in rows if lower}
        order = [heading for heading in headings if heading != "population"]
        # Between the two shares, an error follows its own.
        follows_art = order == ["ART coverage (%)", "se", "prevalence (%)"]
        assert bounded == ({"art_coverage": (58.04, 61.96)} if follows_art else {"prevalence": expected})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,prevalence (%),ART coverage (%),se\n2010,3,25,0.4\n", "standard error of 'prevalence"),
        ("year,prevalence (%),incidence lower\n2010,3,2\n", "column C.*is not used"),
        ("year,bound,prevalence (%)\n2010,value,3\n2011,lower,2\n", "row 3, column C: this bound is not used"),
    ],
)
def test_a_bound_in_doubt_is_warned_of(write, text, message):
    with pytest.warns(hc.HivctlWarning, match=message):
        hc.read_data(write(text))
