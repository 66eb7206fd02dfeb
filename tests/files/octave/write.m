% Octave 7.3 wrote the files beside this script by running it.
H = reshape((1:24) + 1i * (24:-1:1), 4, 2, 3); f = 26e9:1e9:28e9; d = 5e-3;
handle = @(x) x + 1; notes = {1, 'a', [1 2]}; many(2).a = 1; mask = logical([1 1 0]);
run.label = 'second'; run.notes = notes; run.G = 2 * H; run.setup.gain = 3; run.d = 4e-3;
clear notes; save octave.txt; save -hdf5 octave.h5; clear handle; save -v7 octave.mat
