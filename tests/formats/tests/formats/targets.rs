//! The fuzzer's targets without its guidance.

use std::panic;

use dunlin_formats::fuzz::{TARGETS, mutate};

#[test]
fn every_target_stands_its_seeds_and_some_mutations_of_them() {
    for target in TARGETS {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{} has no seed", target.name);
        for (number, input) in (0..100).zip(seeds.iter().cycle()) {
            // Each input gets up to three mutations, and no two mutations share a seed.
            let mut input = input.clone();
            for change in 0..number % 4 {
                input = mutate(&input, 4 * number + change).unwrap_or(input);
            }

            let result = panic::catch_unwind(|| (target.run)(&input));
            assert!(result.is_ok(), "input {number} of {}", target.name);
        }
    }
}
