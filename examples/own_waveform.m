% 4-PAM of your own through a bench, from Octave or MATLAB: make it, play it, equalise it.
% For real light, put your bench file in place of "sim".
bench = 'sim';
fs = 80e6;  sps = 4;  n_symbols = 20000;  n_train = 2000;
levels = [-0.9 -0.3 0.3 0.9];

symbols = levels(randi(4, 1, n_symbols));
x = kron(symbols, ones(1, sps));  % Within +-1: 0 is the bias, and 1 the modulation amplitude.

tx = [tempname '.mat'];  rx = [tempname '.mat'];
save(tx, 'x', 'fs', '-v7');
status = system(sprintf('vlc-testbed play "%s" "%s" --out "%s"', bench, tx, rx));
delete(tx);
assert(status == 0, 'play failed. Its message is above.');
pair = load(rx);  % pair.sent and pair.received line up, sample for sample.
delete(rx);

% A linear equaliser of 41 samples about each symbol, trained on the first symbols only.
y = pair.received(1, :);
reach = 20;
padded = [zeros(1, reach), y - mean(y), zeros(1, reach)];
centres = (0:n_symbols - 1)' * sps + sps / 2;
windows = [padded(centres + (0:2 * reach)), ones(n_symbols, 1)];
taps = windows(1:n_train, :) \ symbols(1:n_train)';

scored = n_train + 1:n_symbols;
[~, nearest] = min(abs(windows(scored, :) * taps - levels), [], 2);
errors = nnz(levels(nearest) ~= symbols(scored));
fprintf('%d symbol errors in %d, with a clock offset of %.1f ppm\n', ...
        errors, numel(scored), pair.clock_ppm);
