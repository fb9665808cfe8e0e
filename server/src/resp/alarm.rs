//! Waits for a rare event beside a busy socket, at the cost of one load for each poll.
//!
//! Polling a timer or a cancellation token takes a lock and registers a waker. An alarm gives its
//! future a waker of its own, and polls it again only once that waker has been used.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

/// A future that stays with the task that first polls it.
pub struct Alarm<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + Send + 'a>>,
    bell: Option<Arc<Bell>>,
}

struct Bell {
    rung: AtomicBool,
    task: Waker,
}

impl<'a, T> Alarm<'a, T> {
    pub fn new(future: impl Future<Output = T> + Send + 'a) -> Self {
        Self {
            future: Box::pin(future),
            bell: None,
        }
    }

    #[inline]
    pub fn poll(&mut self, cx: &Context) -> Poll<T> {
        let bell = self.bell.get_or_insert_with(|| {
            Arc::new(Bell {
                rung: AtomicBool::new(true),
                task: cx.waker().clone(),
            })
        });
        if !bell.rung.load(Ordering::Relaxed) || !bell.rung.swap(false, Ordering::AcqRel) {
            return Poll::Pending;
        }
        let waker = Waker::from(bell.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&waker))
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.rung.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}
