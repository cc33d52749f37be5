import csv

from support import run_evmpi

from evmpi.cli.main import main


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_is_split_resumed_and_tabled(tmp_path, capsys):
    sweep = ["sweep", "--out", str(tmp_path), "--stations", "4", "8", "--seeds", "1", "--rates", "0.25"]
    sweep += ["--failure-span", "0.3"]
    assert main([*sweep, "--part", "2/2"]) == 0
    assert [row["stations"] for row in rows(tmp_path / "runs.csv")] == ["8", "8"]
    clean, failing = sorted((tmp_path / "runs").iterdir())
    kept = clean.read_bytes()
    failing.write_text('{"cut off')

    assert main(sweep) == 0
    assert clean.read_bytes() == kept
    table = rows(tmp_path / "runs.csv")
    assert [(row["stations"], row["rate"], row["stations_dropped"]) for row in table] == [
        ("4", "0", "0"),
        ("4", "0.25", "1"),
        ("8", "0", "0"),
        ("8", "0.25", "2"),
    ]
    assert {(row["status"], row["passes_check"]) for row in table} == {("solved", "True")}
    assert float(table[1]["iteration_ratio"]) == int(table[1]["iterations"]) / int(table[0]["iterations"])
    assert len(rows(tmp_path / "medians.csv")) == 4
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "residuals.png",
        "by-rate.png",
        "by-stations.png",
    }

    capsys.readouterr()
    assert main([*sweep, "--tolerance", "0.01"]) == 2
    assert "holds a sweep with tolerance None, not 0.01" in capsys.readouterr().err


def test_a_sweep_kills_real_ranks(fleet_folder, tmp_path):
    flags = ["--ranks", 2, "--failure-unit", "rank", "--rates", 0.5, "--failure-span", 0.3, "--seeds", 1]
    run_evmpi("sweep", "--out", tmp_path, "--scenario", fleet_folder, "--on-failure", "adopt", *flags)
    clean, failing = rows(tmp_path / "runs.csv")
    assert (clean["ranks_lost"], failing["ranks_lost"], failing["stations_dropped"]) == ("0", "1", "0")
    assert 0 < float(clean["communication_share"]) < 1
    assert not list(tmp_path.glob(".job-*"))
