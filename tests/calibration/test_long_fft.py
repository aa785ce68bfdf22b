import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from calibration.dsp.long_fft import long_irfft, long_rfft


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(4000, 6000), st.floats(0.01, 1), st.sampled_from([(), (1,), (3, 2), (4,)]))
@example(4501, 1.0, ())
@example(4500, 1.0, (2,))
def test_both_ways_agree_with_numpy(n_quarter, share, rows):
    n_fft = 4 * n_quarter
    record = np.random.default_rng(n_fft).normal(size=(*rows, round(share * n_fft)))
    spectrum = long_rfft(record.astype(np.float32), n_fft)
    assert np.allclose(spectrum, np.fft.rfft(record, n_fft), rtol=0, atol=1e-3)
    part = spectrum[..., : round(share * spectrum.shape[-1])]
    back = long_irfft(part, n_fft)
    assert np.allclose(back, np.fft.irfft(part.astype(complex), n_fft), rtol=0, atol=1e-5)
    assert (spectrum.dtype, back.dtype) == (np.complex64, np.float32)
