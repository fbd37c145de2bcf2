-- About five signals a second, so that long statements also get to finish. One connection lives on, to show its memory.
SELECT pg_sleep(random() * 0.4) \gset
SELECT CASE WHEN random() < 0.2 AND application_name <> 'soak long-lived'
            THEN 'terminated ' || pg_terminate_backend(pid) ELSE 'cancelled ' || pg_cancel_backend(pid) END
FROM (SELECT pid, application_name FROM pg_stat_activity
      WHERE application_name LIKE 'soak %' AND backend_type = 'client backend' AND pid <> pg_backend_pid()
      ORDER BY random() LIMIT 1) victim;
