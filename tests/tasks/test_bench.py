from batchfit.tasks.bench.measured import BenchResult


def test_large_figures_are_written_out_in_the_table_and_the_plot():
    row = {"label": "default", "device": "a card", "lanes": 8, "peak_megabytes": 24000.4}
    row |= {"solves_per_second": 3330.2, "correct_per_second": 999.7}
    row |= {"ms_per_iteration": 0.01543, "compile_seconds": 1.75}
    result = BenchResult([row, {"label": "backend xla", "failure": "failed: out of memory"}])
    measured, failed = result.summary().splitlines()[2:4]
    assert measured.split() == ["default", "8", "3,330", "1,000", "0.0154", "1.75", "24,000"]
    assert failed.endswith("failed: out of memory")
    labels = [text.get_text() for axes in result.plot().axes for text in axes.texts]
    assert labels == ["3,330", "0.0154", "1.75", "24,000"]
