def test_fusion_beats_regression_on_a_corner_of_indian_pines(run_config):
    rows = run_config("fusion", "size=[72,64]", "snr_db=[35]")("fusion")
    decibels = {row["method"]: float(row["decibels"]) for row in rows}
    assert min(decibels["fuse"], decibels["fuse, operators estimated"]) > decibels["regression"] + 0.5


def test_the_benchmark_measures_a_small_scene(run_config):
    (row,) = run_config("bench_fusion", "shape=[80,64,40]", 'scenes=["holes"]')("large_fusion")
    assert float(row["result_mb"]) < float(row["peak_mb"]) and float(row["decibels"]) > 10
