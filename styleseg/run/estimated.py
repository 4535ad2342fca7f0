"""The Dice that is estimated without true labels: its names, its intervals, and what it means for a run."""

import math

SCAN_KEY, INTERVAL_KEYS = "estimated_dice", ("estimated_dice_low", "estimated_dice_high")
GOOD, POOR = 0.85, 0.7  # A run that is estimated as good must be well above 0.75, even if the estimate is too high.

# Below and above the estimate's logit. On cohorts that it was not fitted on, 9 in 10 true values lie between them.
OF_A_STRUCTURE, OF_A_SCAN, OF_A_RUN = (1.14, 0.95), (0.89, 0.75), (0.65, 0.42)


def structure_key(id_: int) -> str:
    return f"{SCAN_KEY}_{id_}"


def interval(estimate: float, widths: tuple[float, float]) -> tuple[float, float]:
    low, high = (
        estimate * factor / (1 - estimate + estimate * factor) for factor in (math.exp(-widths[0]), math.exp(widths[1]))
    )
    return round(low, 3), round(high, 3)


def in_words(estimate: float, widths: tuple[float, float]) -> str:
    return "{:.2f} (90% interval {:.2f} to {:.2f})".format(estimate, *interval(estimate, widths))


def of_a_mean(scans: int) -> tuple[float, float]:
    """The widths for the mean of so many scans. They share their run's error, and their own errors average out."""
    low, high = (math.sqrt(run**2 + (one**2 - run**2) / scans) for one, run in zip(OF_A_SCAN, OF_A_RUN, strict=True))
    return low, high


def about_scans(estimate: float, scans: int) -> str:
    """From the mean estimate of a study's scans."""
    limited = f" That is limited accuracy, as it is below {GOOD}." if estimate < GOOD else ""
    words = in_words(estimate, of_a_mean(scans))
    return f"The mean Dice of these scans is estimated, without true labels, at {words}.{limited}"


def beside_the_truth(estimate: float, measured: float, scans: int) -> str:
    """From the estimated and the measured mean Dice of the same scans."""
    return (
        f"The U-Net's mean Dice on these scans is {measured:.2f}. Without true labels, it had been estimated at "
        f"{in_words(estimate, of_a_mean(scans))}. Report the measured value."
    )


def next_step(estimate: float) -> str:
    """The most useful one, for a run with this estimate."""
    if estimate >= GOOD:
        return "segment your scans, and look through the report. To publish an accuracy, measure it with eval"
    if estimate >= POOR:
        return "segment your scans, correct the three that the report suggests, and train again with --from"
    return "label a second, typical scan as a further atlas, and train again"
