"""The thresholds at which bigridge changes its way of working. They are no part of the interface.

Tests lower them, to reach with small data the code that large data runs. A change holds in
this process alone, and not on workers.
"""

from dataclasses import dataclass, fields


@dataclass(slots=True)
class Thresholds:
    # Choosing a route
    large_order: int = 1500  # from here up an eigensolve costs enough to be worth avoiding
    short_wait_seconds: float = 60  # an exact answer is worth any less of a wait
    worthwhile_speed_up: float = 10  # of an approximation, over a long wait for an exact answer
    least_flops_for_single: float = 5e10  # less takes about a second, which is not worth a trial
    least_cells_for_single: float = 2e8  # a randomized pass over fewer takes under a second
    trial_tolerance: float = 1e-6  # the most that a trial may foresee of float32
    single_tolerance: float = 1e-4  # what rounding may cost, when single precision was asked for

    # The randomized method
    probe_entries: int = 400_000  # the relative error of a trace falls as 1 / √(order x probes)
    widest_krylov_block: int = 48  # each block of start vectors has an eigensolve after each pass

    # Tests of association
    association_rank: int = 256  # the components of a kinship that every variant's test allows for
    complete_rank: int = 512  # a kinship with no more has them all, which makes every test exact
    solved_hit_cells: float = 1e12  # hits times cells of X: about two minutes of one core
    variants_at_once: int = 2**18  # whose hits share their passes

    # Samples of rows
    most_left_out_rows: int = 20_000  # a correlation then has an error under 0.01
    most_conformal_rows: int = 100_000
    calibration_codes: int = 2**18  # 65,536 rows of each of two classes, or 2,621 of each of ten

    # The pieces in which products and tables are made
    gram_tile_length: int = 2048  # so that what a product does once for each tile costs little
    piece_cells: int = 2**18  # so many float64 cells stay in cache, and hide Python's share
    fits_at_once: int = 512  # enough columns that a product runs at full speed
    table_block_rows: int = 2**12

    # Blocks and tiles
    block_bytes: int = 16 * 2**20  # large enough to hide the cost of a read
    least_block_bytes: int = 2**20  # smaller blocks are not worth a second thread
    tile_bytes: int = 2**20  # stays in cache from casting to multiplying
    least_fast_tile: int = 256  # a shallower product is bound by memory
    least_product_depth: int = 256  # a shallower product is bound by memory
    packed_strip: int = 256  # the columns of a triangular product that are made at once
    least_packed_work: float = 2.5e10  # less takes BLAS no longer than loading numba would
    most_sparse_density: float = 0.03  # SciPy's product beats a dense syrk below about this
    difference_rows: int = 128  # a difference of moments costs as much as so many rows
    preload_bytes: int = 8 * 2**20  # a y of this size is read once, and not by each task

    # Work on many responses or rows
    batch_bytes: int = 12 * 2**20  # for a batch of responses, unless one needs more
    forms_at_once: int = 512
    scored_cells: int = 2**14

    # Searches
    most_reml_steps: int = 200
    most_reml_probes: int = 95  # they add about 1/√count standard errors of noise
    average_information_steps: int = 15  # and one for each group: an exact step's cost
    most_descent_rounds: int = 200

    # Checkpoints and the log
    work_per_save: int = 40  # seconds of work for each second spent saving: an overhead of 2.5%
    compared_bytes: int = 64 * 2**20  # up to which an input is known by all its content
    least_save_seconds: float = 0.25
    bar_patience_seconds: float = 1.0
    log_patience_seconds: float = 5.0
    least_log_gap_seconds: float = 5.0
    log_gap_share: float = 0.1  # of the time so far, so that hours make only dozens of lines

    # Passes on workers
    run_seconds: float = 10.0  # of one task, beside which starting and adding its sums cost little
    unsent_seconds: float = 600.0  # the most work that a worker holds, if there is no checkpoint

    # The pieces in which files are read and written
    selection_bytes: int = 8 * 2**20
    skipped_column_bytes: int = 2**16  # decoding so much costs more than another read
    netcdf_window_bytes: int = 8 * 2**20
    narrowed_entries: int = 2**20
    sparse_chunk_entries: int = 2**18  # a block takes several, so its ends cost little
    first_retry_seconds: float = 0.125  # it doubles each time
    web_page_bytes: int = 2**18
    pgen_cells: int = 2**17
    pgen_many_variants: int = 50_000
    bim_block_bytes: int = 2**17  # parsed, a block takes twenty times that
    bed_piece_bytes: int = 2**20
    least_bed_read_bytes: int = 2**12  # reading fewer costs no less
    text_sample_bytes: int = 2**18
    text_piece_cells: int = 2**15
    text_block_bytes: int = 2**21
    spool_skipped_bytes: int = 2**13  # reading so much costs no more than a call to the system
    screened_cells: int = 2**22  # of X, for codes that stand for a missing value

    def reset(self) -> None:
        for each in fields(self):
            setattr(self, each.name, each.default)


thresholds = Thresholds()
