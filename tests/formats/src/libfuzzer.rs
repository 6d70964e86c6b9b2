//! libFuzzer on the target that `DUNLIN_FUZZ` names, whose seeds it first writes to the folder in
//! `DUNLIN_FUZZ_CORPUS`. Without a target, it prints their names.
#![no_main]

use std::{env, fs, path::Path, sync::LazyLock};

use dunlin_formats::fuzz::{TARGETS, Target, mutate};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = env::var("DUNLIN_FUZZ").unwrap_or_default();
    TARGETS.into_iter().find(|target| target.name == name).unwrap_or_else(|| {
        println!("{}", TARGETS.map(|target| target.name).join(" "));
        std::process::exit(0)
    })
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(corpus) = env::var_os("DUNLIN_FUZZ_CORPUS") else { return };
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("golden-{number}")), seed)
            .expect("the corpus can be written");
    }
}

fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.run)(input));

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    // Two in three mutations keep the CBOR well-formed, and so get past the parser. The others are
    // libFuzzer's own changes to the bytes.
    if !seed.is_multiple_of(3)
        && let Some(changed) = mutate(&data[..size], seed.into())
        && changed.len() <= max_size
    {
        data[..changed.len()].copy_from_slice(&changed);
        changed.len()
    } else {
        fuzzer_mutate(data, size, max_size)
    }
});
