"""A column's unit is that of the study, or is converted, or is refused."""

import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.problems.inverse.measured import gather
from lgf_fem.problems.wave.settings import Wave
from tests.io.measurements.logs import gathered, table

TIMES, VALUES = [0, 10, 20], [32.0, 50.0, 212.0]


def flux_under(folder, head, **keys):
    signal = table(TIMES, VALUES, head)
    found = gathered(folder, table(TIMES, VALUES), signal=signal, drive={"key": "flux"} | keys)
    return [value for _, value in found.settings.boundaries[0].flux]


@pytest.mark.parametrize(
    "unit",
    [
        "W/m2",
        "W/m²",
        "W/m^2",
        "W m-2",
        "W·m⁻²",
        "Watts/meter^2",
        "W/(m2)",
        "west wall",
        "5 cm",
        "S/N 1204",
        "w/ shield",
        "w/o paint",
    ],
)
def test_a_flux_in_si_units_or_with_a_mere_label_stands(tmp_path, unit):
    assert flux_under(tmp_path, f"time,face ({unit})") == flux_under(tmp_path, f"time,face\ns,{unit}") == VALUES


@pytest.mark.parametrize(
    "unit",
    ["kW/m2", "MW/m²", "W/cm2", "mW/mm^2", "Btu/(h ft2)", "W", "mV", "µV", "MJ/m^2", "MJ/m2/day", "kWh/m2/yr", "°C"],
)
@pytest.mark.parametrize("head", ["time,face ({})", "time,face [{}]", "time,face\ns,{}"])
def test_a_flux_in_another_unit_needs_its_scale(tmp_path, head, unit):
    with pytest.raises(InputError, match=r"not in W/m2. Set scale"):
        flux_under(tmp_path, head.format(unit))
    assert flux_under(tmp_path, head.format(unit), scale=1000) == [1000 * value for value in VALUES]


@pytest.mark.parametrize("name", ["q_kW_m2", "q kW/m2", "q, mV", "q/kW"])
def test_a_unit_at_the_end_of_a_name_counts(tmp_path, name):
    with pytest.raises(InputError, match="Set scale"):
        flux_under(tmp_path, f'time,"{name}"', column=name)
    assert flux_under(tmp_path, "time,q_W_m2", column="q_W_m2") == VALUES


@pytest.mark.parametrize(
    "heading",
    [
        "a (°F)",
        "a [degF]",
        "a/F",
        "a \uff08°F\uff09",
        "Temp, °F (LGR S/N: 12)",
        "a_degF",
        "a (*F)",
        "a (\u02daF)",
        "a (Â°F)",
        "a \u02daF",
        "a *F",
    ],
)
def test_fahrenheit_is_converted_to_the_scale_that_the_study_names(tmp_path, heading):
    content, keys = table(TIMES, VALUES, f'time,"{heading}"'), {"columns": {"a": heading}}
    with pytest.raises(InputError, match=r"is in F. Set convert_to"):
        gathered(tmp_path, content, **keys)
    for scale, values in (("C", [0, 10, 100]), ("K", [273.15, 283.15, 373.15]), ("F", VALUES)):
        assert gathered(tmp_path, content, convert_to=scale, **keys).readings.values[:, 0] == pytest.approx(values)


@pytest.mark.parametrize("name", ["T_cal", "T_win", "T_ok", "T_F", "T 5 mm", "T (5 mm)", "T_W2", "T (type K)"])
def test_a_word_in_a_name_is_no_unit(tmp_path, name):
    found = gathered(tmp_path, table(TIMES, VALUES, f"time,{name}"), [name], convert_to="C")
    assert found.readings.values[:, 0].tolist() == VALUES


def test_an_unknown_unit_in_a_row_of_units_is_refused(tmp_path):
    with pytest.raises(InputError, match="is in decidegrees"):
        gathered(tmp_path, table(TIMES, VALUES, "TOA5,rig\ntime,a\ns,decidegrees\n,Smp"))


def test_files_in_two_scales(tmp_path):
    content, signal = table(TIMES, VALUES, "time,a (°C)"), table(TIMES, [300, 310, 320], "time,face (K)")
    with pytest.raises(InputError, match=r"is in K, and .* in C"):
        gathered(tmp_path, content, signal=signal)
    found = gathered(tmp_path, content, signal=signal, convert_to="C")
    assert found.settings.boundaries[0].temperature[1] == pytest.approx([10, 36.85])


def test_kelvins_against_a_start_in_celsius(tmp_path):
    content = table(TIMES, [293.0, 300.0, 310.0], "time,a (K)")
    with pytest.raises(InputError, match="seems to be in C"):
        gathered(tmp_path, content, problem={"initial": 20.0})
    assert gathered(tmp_path, content, problem={"initial": 293.0}).readings.values[0, 0] == 293


def test_a_scale_by_sensor(tmp_path):
    content = "time,a (mV),T_F\n0,1,2\n1,3,4\n"
    with pytest.raises(InputError, match="is in mV"):
        gathered(tmp_path, content, ["a", "T_F"])
    assert gathered(tmp_path, content, ["a", "T_F"], scale={"a": 25}).readings.values.tolist() == [[25, 2], [75, 4]]
    with pytest.raises(InputError, match="no sensor or kind 'c'"):
        gathered(tmp_path, content, ["a", "T_F"], scale={"c": 25})


def test_an_estimated_gain_takes_up_a_unit_that_the_sensors_share(tmp_path):
    def read(head, **more):
        (tmp_path / "a.csv").write_text(head + "\n0,1,2\n1,3,4\n")
        problem = {"kind": "wave", "time": {}, "speed": {"start": 1.0}, "sources": [{"at": [0.0], "sine": 1.0}]}
        problem |= {"sensors": {"a": [1.0], "b": [2.0]}, "measurements": str(tmp_path / "a.csv")}
        return gather(Wave.model_validate(problem | more)).readings.values.tolist()

    assert read("time,a (mV),b (mV)", estimate="gain") == read("time,a (Pa),b (Pa)") == [[1, 2], [3, 4]]
    for head, more in (("time,a (kPa),b (kPa)", {}), ("time,a (mV),b (V)", {"estimate": "gain"})):
        with pytest.raises(InputError, match="Set scale"):
            read(head, **more)
