//! The flag that asks a job to stop. Reading and writing poll it; the engine hears of it from its
//! observer.
//!
//! The command has one, which a signal raises. A program that calls several jobs gives each a flag of its
//! own, which all the threads of that job hold.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use tractable_core::error::{Error, Result};

/// That of a thread which may have to do what the main thread of a process would.
const STACK_BYTES: usize = 8 << 20;

static OF_PROCESS: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

thread_local! {
    static OF_THREAD: RefCell<Arc<AtomicBool>> = RefCell::new(OF_PROCESS.clone());
}

/// The flag of this thread's job.
pub fn flag() -> Arc<AtomicBool> {
    OF_THREAD.with_borrow(Arc::clone)
}

/// Makes this thread one of the job that has that `flag`.
pub fn adopt(flag: Arc<AtomicBool>) {
    OF_THREAD.set(flag);
}

/// Threads for the job that has that `flag`. Zero stands for as many as there are cores.
pub fn pool(threads: usize, flag: Arc<AtomicBool>) -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .stack_size(STACK_BYTES);
    let pool = builder.start_handler(move |_| adopt(flag.clone())).build();
    pool.map_err(|cause| Error::Failure(format!("cannot start threads: {cause}")))
}

/// Whether it has been raised.
pub fn requested() -> bool {
    OF_THREAD.with_borrow(|flag| flag.load(Ordering::Relaxed))
}

/// Ends the job if it has.
pub fn check() -> Result<()> {
    if requested() {
        Err(Error::Interrupted)
    } else {
        Ok(())
    }
}
